//! The election in docs/from-etcd.md, run from that page's own text.

use skipkv_testkit::cluster::{Cluster, Link, has_code};
use skipkv_testkit::{pause, until};

struct Election {
    /// The requests that load the page's scripts.
    loads: Vec<String>,
    /// The example's requests and replies.
    steps: Vec<(String, String)>,
}

impl Election {
    fn from_page() -> Election {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/from-etcd.md");
        let page = std::fs::read_to_string(path).unwrap();
        let blocks = |fence| page.split("```").filter_map(move |block| block.strip_prefix(fence));
        let steps = blocks("text\n").flat_map(str::lines).map(|line| {
            let (request, reply) = line.split_once(" => ").unwrap();
            (request.trim().into(), reply.into())
        });
        let loads = blocks("lua\n").map(|script| format!("SCRIPT LOAD {script:?}"));
        Election { loads: loads.collect(), steps: steps.collect() }
    }

    /// Asks whichever member leads, until one serves the request.
    fn ask(&self, cluster: &Cluster, request: &str) -> String {
        until(&format!("a leader serves {request}"), || {
            let mut leader = cluster.try_connect(cluster.find_leader(&[])?).ok()?;
            let requests = self.loads.iter().map(String::as_str).chain([request]);
            let reply = leader.try_ask_all(requests).ok()?.pop()?;
            let is_served = !has_code(&reply, &["READONLY", "CLUSTERDOWN", "UNCERTAIN"]);
            is_served.then(|| reply.to_string())
        })
    }
}

#[test]
fn the_example_gives_the_replies_shown_through_failovers() {
    let (election, mut cluster) = (Election::from_page(), Cluster::start(3, &[]));
    assert_eq!(election.steps.len(), 8);
    for (step, (request, reply)) in election.steps.iter().enumerate() {
        // These are the steps that follow the giving of each token.
        if step == 1 || step == 6 {
            cluster.revive();
            cluster.kill(&[cluster.settle()]);
        }
        // A resignation that is sent again after an election finds nothing to delete.
        let given = election.ask(&cluster, request);
        assert!(
            given == *reply || request.starts_with("DELIFEQ") && given == ":0",
            "{request}: {given}"
        );
    }
}

#[test]
fn a_ttl_runs_out_while_there_is_no_majority_and_the_old_leader_is_fenced() {
    let (election, cluster) = (Election::from_page(), Cluster::start(3, &[]));
    let ask = |step: usize| election.ask(&cluster, &election.steps[step].0);
    let brief_campaign = election.steps[0].0.replace("600000", "3000");
    assert_eq!(election.ask(&cluster, &brief_campaign), ":1");
    cluster.cut_off(&[1], Link::Reset);
    cluster.cut_off(&[2], Link::Reset);
    pause(3200);
    cluster.proxy.mend();
    assert_eq!(ask(1), ":2");
    assert_eq!(ask(3), "-FENCED there is a newer leader");
    assert_eq!(ask(2), "nil");
}
