//! The chart's life, on a cluster that has never had Larder or the snapshot CRDs.

mod on_cluster {
    use larder_e2e::cluster::{await_policy, example, helm, kubectl, patiently, repository, system, testbed};
    use larder_e2e::{Claim, Command, Format, Pod, Scenario, eventually};

    #[test]
    #[ignore = "needs root: runs on a new cluster from hack/cluster"]
    fn the_chart_installs_with_and_without_the_snapshot_crds_and_uninstalls_only_when_unused() {
        kubectl("get crd volumesnapshots.snapshot.storage.k8s.io").refused();
        // The first install is of a package, away from the checkout.
        let folder = tempfile::tempdir().expect("a folder");
        let version = env!("CARGO_PKG_VERSION");
        Command::new(repository().join("hack/package-chart"))
            .words(&format!("{version} larder sig-storage"))
            .arg(folder.path())
            .run();
        helm("install larder --create-namespace --wait --timeout 3m")
            .arg(folder.path().join(format!("larder-{version}.tgz")))
            .run();
        let scenario = Scenario::alone("install");
        for file in ["policy.yaml", "claim.yaml", "pod.yaml"] {
            scenario.kubectl("apply --filename").arg(example(file)).run();
        }
        let (pod, claim) = (Pod::named(&scenario, "db"), Claim::named(&scenario, "db", Format::Ext4));
        pod.await_ready();
        assert_eq!(claim.pool(), "fast", "a claim that is applied together with its policy is cached");
        await_policy("fast");

        testbed("add-snapshots").run();
        testbed("install").run();
        kubectl("get volumesnapshotclass larder").run();
        let report = kubectl("larder doctor").run();
        assert!(report.ends_with("Failures: 0. Warnings: 0."), "{report}");

        helm("uninstall larder --timeout 60s").refused();
        assert_eq!(claim.pool(), "fast");
        system("get daemonset/larder-node deployment/larder-controller").run();

        drop(scenario);
        patiently(kubectl("delete cachepolicy fast")).run();
        helm("uninstall larder --wait --timeout 2m").run();
        eventually("Larder's pods are gone", || system("get pods -o name").run(), String::is_empty);

        testbed("install").run();
        kubectl("get volumesnapshotclass/larder storageclass/larder").run();
    }
}
