use super::*;

/// From etcdctl 3.4.
pub const ETCD: &str = r#"{"header":{"cluster_id":15118495548433857066,"member_id":13668033151171901709,"revision":4,"raft_term":2},"kvs":[{"key":"L2FwcC9h","create_revision":2,"mod_revision":2,"version":1,"value":"MQ=="},{"key":"L2FwcC9lbXB0eQ==","create_revision":3,"mod_revision":3,"version":1},{"key":"L2FwcC9sZWFkZXI=","create_revision":4,"mod_revision":4,"version":1,"value":"bWU=","lease":4111121030855895559}],"count":3}"#;

#[test]
fn every_form_of_etcd_output_is_decoded_without_its_leased_keys() {
    let kvs = &ETCD[ETCD.find('[').unwrap()..=ETCD.find(']').unwrap()];
    let forms = [
        ETCD.into(),
        ETCD.replace(",\"", ",\n  \""),
        ETCD.replace("4111121030855895559", "\"4111121030855895559\"").replace(":3}", ":\"3\"}"),
        ETCD.replace("\"version\":1}", "\"version\":1,\"lease\":0}"),
        kvs.into(),
        kvs.replace("mod_revision", "modRevision"),
        kvs.trim_matches(['[', ']']).replace("},{", "}\n{"),
    ];
    for file in forms {
        assert_eq!(plain(&file), "/app/a=1|/app/empty=", "{file}");
        assert_eq!(read(&file, |s| s.columns = columns("key", "value")), "/app/a=1|/app/empty=");
        assert_eq!(records(file.as_bytes(), Settings::default()).1.leased, 1);
        let with_ttl = read(&file, |s| s.lease_ttl = Some(5));
        assert_eq!(with_ttl, "/app/a=1|/app/empty=|/app/leader=me+5000");
    }
    assert_eq!(plain(format!("{}}}", &ETCD[..=ETCD.find('}').unwrap()])), "");
    assert_says(plain(ETCD.replace("\"count\":3", "\"more\":true,\"count\":4")), "--limit");
    assert_says(read(ETCD, |s| s.columns = columns("key", "version")), "without --columns");
    assert_says(plain("\"ClusterID\" : 1\n\"Key\" : \"a\"\n"), "-w json");
}

#[test]
fn etcd_output_with_keys_only_has_no_values_to_overwrite_with() {
    assert_eq!(plain(ETCD.replace(",\"value\":\"MQ==\"", "")), "/app/a|/app/empty");
    let empty_first = r#"[{"key":"YQ==","mod_revision":1},{"key":"Yg==","value":"MQ=="}]"#;
    assert_eq!(plain(empty_first), "a=|b=1");
}

#[test]
fn consul_output_is_decoded() {
    let export =
        r#"[{"key": "a", "flags": 0, "value": "MQ=="}, {"key": "d/", "flags": 7, "value": ""}]"#;
    assert_eq!(plain(export), "a=1|d/=");
    assert_eq!(read(export, |s| s.columns = columns("key", "value")), "a=1|d/=");
    assert_says(notes(export), "flags were dropped, since skipkv has none: 1");
    assert_says(
        plain(export.replace("\"\"", "\"?\"")),
        "entry 2: a key or value is not valid base64",
    );

    let api = r#"[{"LockIndex":0,"Key":"a","Flags":0,"Value":"MQ==","CreateIndex":5,"ModifyIndex":5},
        {"LockIndex":0,"Key":"d/","Flags":0,"Value":null,"CreateIndex":6,"ModifyIndex":6},
        {"LockIndex":1,"Key":"lock","Flags":0,"Value":"bWU=","Session":"4c","CreateIndex":7,"ModifyIndex":7}]"#;
    assert_eq!(plain(api), "a=1|d/=");
    assert_eq!(read(api, |s| s.lease_ttl = Some(5)), "a=1|d/=|lock=me+5000");

    let memcached = r#"{"key": "a", "flags": 0, "value": "1234"}"#;
    assert_eq!(read(memcached, |s| s.columns = columns("key", "value")), "a=1234");
    let other = r#"[{"key": "a", "flags": 0, "value": "not base64"}]"#;
    assert_eq!(read(other, |s| s.columns = columns("key", "value")), "a=not base64");
}
