//! PostgreSQL loses its node in the middle of pgbench.

use larder_e2e::cluster::{await_policy, patiently};
use larder_e2e::{Claim, Format, MIB, Node, Pod, Scenario, Storage, eventually};
use serde_json::json;

const START: &str = "pg_ctl --wait --timeout 120 --log /tmp/log --options '-c unix_socket_directories=/tmp' start";

/// Every transaction of pgbench adds the same amount to each of these.
const SUMS: &str = "select count(distinct total) from (
    select sum(abalance) total from pgbench_accounts union all select sum(tbalance) from pgbench_tellers union all
    select sum(bbalance) from pgbench_branches union all select coalesce(sum(delta), 0) from pgbench_history) sums";

struct Database<'a> {
    pod: Pod<'a>,
    settings: String,
}

impl<'a> Database<'a> {
    fn create(scenario: &'a Scenario, name: &str, node: Node, claim: &Claim<'a>) -> Self {
        let user =
            json!({"runAsUser": 999, "runAsGroup": 999, "fsGroup": 999, "fsGroupChangePolicy": "OnRootMismatch"});
        let pod = scenario.pod(name, node, &[claim]).image("postgres:testbed").security_context(user).create();
        Self { pod, settings: format!("export PGDATA={} PGHOST=/tmp PGDATABASE=postgres", claim.file()) }
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        self.pod.shell(&format!("{}\n{script}", self.settings)).run()
    }

    #[track_caller]
    fn number(&self, query: &str) -> u64 {
        self.run(&format!("psql --no-align --tuples-only --command '{query}'")).parse().expect("a number")
    }

    fn transactions(&self) -> u64 {
        self.number("select count(*) from pgbench_history")
    }

    /// Recovers, checks every table and index, and gives the number of transactions that survived.
    fn recover(&self) -> u64 {
        self.pod.await_ready();
        self.run(&format!("rm \"$PGDATA/postmaster.pid\" && chmod 700 \"$PGDATA\" && {START}"));
        self.run("grep 'automatic recovery in progress' /tmp/log");
        assert_eq!(self.run("pg_amcheck --install-missing --heapallindexed --parent-check"), "");
        assert_eq!(self.number(SUMS), 1, "the balances agree");
        self.transactions()
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn postgresql_recovers_from_the_loss_of_its_node_in_write_through_and_in_write_back() {
    // Destaging is at work when the node goes, and always some way behind.
    let policy = json!({"writeBack": {"idleDelay": "2s", "maxAge": "3s"}, "claimLimits": {"allowWriteBack": true}});
    let scenario = Scenario::alone("postgres").with_policy_spec(policy);
    let class = scenario.class(Storage::Slow, Format::Ext4, &[]);
    let claims = [("through", "WriteThrough"), ("back", "WriteBack")].map(|(name, mode)| {
        scenario.claim(name, &class, Format::Ext4).size(512 * MIB).also("larder.dev/l2-mode", mode).create()
    });
    let [_, back] = &claims;
    let (lost, survivor) = Node::expendable_and_other();

    let old = claims.each_ref().map(|claim| Database::create(&scenario, &format!("old-{}", claim.name), lost, claim));
    for database in &old {
        database.pod.await_ready();
        database.run(&format!("initdb --data-checksums --no-sync && sync -f \"$PGDATA\" && {START} && pgbench -iq"));
    }
    for database in &old {
        database.run("setsid pgbench --client 4 --time 600 </dev/null &>/tmp/pgbench &");
    }
    let destaged = eventually("pgbench runs", || old[1].transactions(), |count| *count > 500);
    scenario.engine(lost).flush(back);
    eventually("pgbench goes on", || old[1].transactions(), |count| *count > destaged + 3000);
    assert!(scenario.engine(lost).stats_of(back)["dirtyBytes"].as_u64() > Some(0));
    let committed = old.each_ref().map(Database::transactions);

    lost.lose();
    back.accept_loss();
    let new = claims.each_ref().map(|it| Database::create(&scenario, &format!("new-{}", it.name), survivor, it));
    let survived = new.each_ref().map(Database::recover);
    println!("transactions in write-through and write-back: {committed:?} seen committed, {survived:?} survived");
    assert!(survived[0] >= committed[0] && survived[1] >= destaged);

    patiently(scenario.kubectl("wait --for delete pod/old-through pod/old-back")).run();
    lost.bring_back();
    await_policy(&scenario.name);
}
