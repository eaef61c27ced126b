//! Whom members with TLS take for a member, and renewing their certificates.

use std::fs;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, date_time_ymd,
};
use rustix::process::Signal;
use skipkv_testkit::cluster::{Cluster, Id, PASSWORD};
use skipkv_testkit::{Files, Folder, Port, assert_says, over_unix, refusal, until};

const UNTRUSTED: &str = "its certificate is not trusted";

/// The PEM text of a certificate and of its key.
#[derive(Clone)]
struct Identity {
    cert: String,
    key: String,
}

struct Authority(CertifiedIssuer<'static, KeyPair>);

fn authority_params(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
}

impl Authority {
    fn new(name: &str) -> Authority {
        let key = KeyPair::generate().unwrap();
        Authority(CertifiedIssuer::self_signed(authority_params(name), key).unwrap())
    }

    /// A certificate that is only for a server, and names no address of a member's.
    fn issue_until(&self, year: i32) -> Identity {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new(["db.example".to_owned()]).unwrap();
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.not_after = date_time_ymd(year, 1, 1);
        Identity { cert: params.signed_by(&key, &self.0).unwrap().pem(), key: key.serialize_pem() }
    }

    fn issue(&self) -> Identity {
        self.issue_until(3001)
    }
}

/// It is marked as an authority, as those of `openssl req -x509` are.
fn self_signed() -> Identity {
    let key = KeyPair::generate().unwrap();
    let cert = authority_params("member").self_signed(&key).unwrap().pem();
    Identity { cert, key: key.serialize_pem() }
}

/// Members that each have their own files. The test asks them on their Unix sockets.
struct TlsCluster {
    cluster: Cluster,
    files: Files,
    password: Option<&'static str>,
}

impl TlsCluster {
    fn of_one(identity: &Identity, ca: Option<&str>, password: Option<&'static str>) -> Self {
        let mut tls = TlsCluster { cluster: Cluster::plan(1, &[]), files: Files::new(), password };
        let flags = tls.install(1, identity, ca);
        tls.cluster[1].flags.extend(flags);
        tls.cluster.revive();
        until("it leads", || tls.ask(1, "SET a 1").contains("OK").then_some(()));
        tls
    }

    /// Writes a member's files, and gives its flags.
    fn install(&self, id: Id, identity: &Identity, ca: Option<&str>) -> Vec<String> {
        let flag = |name: &str, text: &str| {
            format!("--{name}={}", self.files.write(&format!("{id}.{name}"), text))
        };
        let socket = format!("--unix-socket={}", self.files.path(&id.to_string()));
        let mut flags =
            vec![socket, flag("tls-cert", &identity.cert), flag("tls-key", &identity.key)];
        flags.extend(ca.map(|ca| flag("cluster-ca", ca)));
        flags.extend(self.password.map(|password| flag("password-file", password)));
        flags
    }

    fn ask(&self, id: Id, request: &str) -> String {
        let login = self.password.map(|password| format!("AUTH {password}\n")).unwrap_or_default();
        let replies =
            over_unix(&self.files.path(&id.to_string()), &format!("{login}{request}\nQUIT\n"));
        replies.lines().nth(login.lines().count()).unwrap_or_default().into()
    }

    fn joiner(&mut self, id: Id, identity: &Identity, ca: Option<&str>) {
        let flags = self.install(id, identity, ca);
        assert_eq!(self.cluster.joiner(&Vec::from_iter(flags.iter().map(String::as_str))), id);
    }

    /// Has member 1 add another, which then serves its data.
    fn add(&self, id: Id) {
        let request = self.cluster.add_request(id);
        until("it is added", || self.ask(1, &request).contains("OK").then_some(()));
        self.await_data(id);
    }

    fn await_data(&self, id: Id) {
        until("it serves reads", || (self.ask(id, "EXISTS a") == ":1").then_some(()));
    }

    /// Checks that a member cannot be added, and that `judge` is the one that refuses.
    #[track_caller]
    fn assert_refused(&self, id: Id, judge: Id) {
        assert_says(self.ask(1, &self.cluster.add_request(id)), &["-ERR"]);
        self.await_log(judge, UNTRUSTED, 1);
    }

    #[track_caller]
    fn await_log(&self, id: Id, text: &str, times: usize) {
        until(text, || (self.cluster[id].log().matches(text).count() >= times).then_some(()));
    }

    fn renew(&mut self, id: Id, identity: &Identity, ca: Option<&str>, logged: &str) {
        let before = self.cluster[id].log().matches(logged).count();
        self.install(id, identity, ca);
        self.cluster[id].signal(Signal::HUP);
        self.await_log(id, logged, before + 1);
    }
}

#[test]
fn with_no_password_only_a_holder_of_the_same_key_is_a_member() {
    let (own, other) = (self_signed(), self_signed());
    let mut tls = TlsCluster::of_one(&own, None, None);
    // This one would take the cluster's certificate, so only the dialer can refuse.
    tls.joiner(2, &other, Some(&(other.cert.clone() + &own.cert)));
    tls.assert_refused(2, 1);
    tls.joiner(3, &own, None);
    tls.add(3);
}

#[test]
fn a_member_that_dials_must_show_a_trusted_certificate_too() {
    let (own, other) = (self_signed(), self_signed());
    let both = own.cert.clone() + &other.cert;
    let mut tls = TlsCluster::of_one(&own, Some(&both), None);
    tls.joiner(2, &other, None);
    tls.assert_refused(2, 2);
    tls.joiner(3, &other, Some(&both));
    tls.add(3);
}

#[test]
fn with_a_password_any_certificate_will_do_until_there_is_a_cluster_ca() {
    let (own, other) = (self_signed(), self_signed());
    let mut tls = TlsCluster::of_one(&own, None, Some(PASSWORD));
    tls.joiner(2, &other, Some(&other.cert));
    tls.assert_refused(2, 2);
    tls.joiner(3, &other, None);
    tls.add(3);
}

#[test]
fn sighup_moves_a_cluster_to_another_authority() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let (old_ca, new_ca) = (old.0.pem(), new.0.pem());
    let mut tls = TlsCluster::of_one(&old.issue(), Some(&old_ca), None);
    tls.joiner(2, &new.issue(), Some(&new_ca));
    tls.assert_refused(2, 1);

    tls.renew(1, &new.issue(), Some(&old_ca), "keeping the old certificate: --cluster-ca");
    tls.renew(1, &new.issue(), Some(&new_ca), "reloaded the certificate");
    tls.joiner(3, &old.issue(), Some(&(old_ca + &new_ca)));
    assert_says(tls.ask(1, &tls.cluster.add_request(3)), &["-ERR", UNTRUSTED]);
    tls.add(2);
}

#[test]
fn sighup_renews_a_certificate_that_all_members_share() {
    let (old, new) = (self_signed(), self_signed());
    let mut tls = TlsCluster::of_one(&old, None, None);
    tls.joiner(2, &old, None);
    tls.add(2);
    for id in [1, 2] {
        tls.renew(id, &new, None, "reloaded the certificate");
        tls.await_data(2);
    }
    tls.cluster.kill(&[2]);
    tls.cluster.run(&[2]);
    tls.await_data(2);
}

#[test]
fn a_cluster_ca_that_does_not_cover_the_member_refuses_the_start() {
    let (files, folder, port) = (Files::new(), Folder::new(), Port::claim());
    let (authority, members) = (Authority::new("ours"), format!("--cluster=1={}", port.addr));
    let member = ["--member-id=1", &members, "--data-dir", &folder.path];
    let damaged = "-----BEGIN CERTIFICATE-----\nAAAAAAAA\n-----END CERTIFICATE-----\n";
    for (identity, ca, cause) in [
        (authority.issue(), Authority::new("theirs").0.pem(), "does not cover"),
        (authority.issue(), Authority::new("ours").0.pem(), "does not cover"),
        (authority.issue_until(2001), authority.0.pem(), "expired"),
        (authority.issue(), String::new(), "it holds none"),
        (authority.issue(), damaged.into(), "cannot read"),
    ] {
        let (cert, key) = (files.write("cert", identity.cert), files.write("key", identity.key));
        let tls = ["--tls-cert", &cert, "--tls-key", &key, "--cluster-ca", &files.write("ca", ca)];
        assert_says(refusal(&[&member[..], &tls].concat()), &["--cluster-ca", cause]);
        assert_says(refusal(&tls), &["--member-id"]);
        assert_says(refusal(&[&member, &tls[4..]].concat()), &["--tls-cert"]);
    }
    assert!(!fs::exists(&folder.path).unwrap());
}
