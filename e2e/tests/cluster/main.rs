//! What must hold on a cluster that has the chart, installed with no values, and the snapshot CRDs.

mod alerts;
mod links;
mod specification;

mod on_cluster {
    mod backed;
    mod clones;
    mod copies;
    mod csi_sanity;
    mod dirty;
    mod examples;
    mod fallback;
    mod golden;
    mod manual;
    mod monitoring;
    mod mounts;
    mod moves;
    mod full {
        mod backed_crashes;
        mod edits;
        mod node_life;
        mod postgres;
        mod rbd;
        mod scale;
        mod traces;
        mod upgrades;
        mod warming;
    }
    mod operator;
    mod placement;
    mod plugin;
    mod provisioning;
    mod rules;
    // Tests start in the order of their names, and these wait for all others to end.
    mod warmups;
    mod while_writing;
    mod whole_node;
    mod with_backing_drained;
    mod write_back_crashes;
}
