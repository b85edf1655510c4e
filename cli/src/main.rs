//! The one binary: the standalone commands, the kubectl plugin, and the programs that Larder's containers run.

mod advise;
mod bench;
mod cluster;
mod completions;
mod engine;
mod explain;
mod keeper;
mod kubectl;
mod lines;
mod mapper;
mod policy_file;
mod progress;
mod report;
mod text;
mod tuning;
mod volumes;

use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

/// Puts RAM and a local disk in front of slow volumes.
#[derive(Parser)]
#[command(name = "larder", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a cache pool, in the foreground
    Engine(engine::EngineArgs),
    /// Put a volume behind the cache, and print its device or NBD URI
    Attach(volumes::AttachArgs),
    /// Flush a volume and remove its device or NBD URI
    Detach(volumes::DetachArgs),
    /// Write a volume's dirty data to its origin, and wait until it is durable there
    Flush(volumes::FlushArgs),
    /// Change a volume's modes, pinning, limit or warm-up under I/O. What is left out goes back to the policy.
    Tune(tuning::TuneArgs),
    /// Fetch all of a volume that the cache lacks, giving way to other I/O
    Warm(lines::WarmArgs),
    /// Drop the clean lines of a volume, a parent or the pool
    Purge(lines::PurgeArgs),
    /// Show which rules apply to a volume or a file, and how much of it is cached
    Explain(explain::ExplainArgs),
    /// Show how full the pool is and how well it serves each volume
    Stats(volumes::StatsArgs),
    /// Plot the hit ratio and the latency that other sizes of pool would give
    Advise(advise::AdviseArgs),
    /// Measure, in a minute, what the cache would give on a disk
    Bench(bench::BenchArgs),
    /// Print completions for a shell
    Completions(completions::CompletionsArgs),
    /// In Kubernetes: turn cache policies into engines
    Operator(larder_operator::Args),
    /// In Kubernetes: serve the CSI controller
    CsiController(larder_csi_driver::ControllerArgs),
    /// In Kubernetes: serve the CSI node plugin
    CsiNode(larder_csi_driver::NodeArgs),
    /// In Kubernetes: keep a backing claim attached to this node
    Hold(larder_csi_driver::HolderArgs),
    /// Hold an engine's descriptors while it restarts. A standalone engine starts this itself.
    #[command(hide = true)]
    Keeper(keeper::KeeperArgs),
    /// Tell an engine where its volumes' files are. A standalone engine starts this itself.
    #[command(hide = true)]
    MapFiles(StateDir),
}

#[derive(Args)]
struct StateDir {
    /// Where the engine keeps its control socket and its list of volumes
    #[arg(long = "state-dir", env = "LARDER_STATE_DIR", value_name = "DIR")]
    path: PathBuf,
}

fn this_program() -> std::process::Command {
    // This path still works once an upgrade has replaced the file.
    let mut command = std::process::Command::new("/proc/self/exe");
    command.arg0("larder");
    command
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Engine(args) => engine::run(args),
        Command::Attach(args) => volumes::attach(args),
        Command::Detach(args) => volumes::detach(args),
        Command::Flush(args) => volumes::flush(args),
        Command::Tune(args) => tuning::tune(args),
        Command::Warm(args) => lines::warm(args),
        Command::Purge(args) => lines::purge(args),
        Command::Explain(args) => explain::run(args),
        Command::MapFiles(state_dir) => mapper::run(state_dir),
        Command::Stats(args) => volumes::stats(args),
        Command::Advise(args) => advise::run(args),
        Command::Completions(args) => completions::run(args, Cli::command()),
        Command::Bench(args) => bench::run(args),
        Command::Operator(args) => cluster::serve(larder_operator::run(args)),
        Command::CsiController(args) => cluster::serve(larder_csi_driver::run_controller(args)),
        Command::CsiNode(args) => cluster::serve(larder_csi_driver::run_node(args)),
        Command::Hold(args) => cluster::serve(larder_csi_driver::run_holder(args)),
        Command::Keeper(args) => keeper::run(args),
    }
}

impl Command {
    /// What its traces are sent as. A command that only asks an engine sends none.
    fn service(&self) -> Option<&'static str> {
        match self {
            Self::Engine(_) => Some("larder-engine"),
            Self::CsiController(_) => Some("larder-controller"),
            Self::CsiNode(_) => Some("larder-node"),
            _ => None,
        }
    }
}

/// kubectl finds a plugin and its completions by their files' names, which are links to this program.
fn run_as_named() -> anyhow::Result<()> {
    let mut words = std::env::args_os();
    match PathBuf::from(words.next().unwrap_or_default()).file_name().and_then(|name| name.to_str()) {
        Some("kubectl-larder") => kubectl::run(kubectl::Cli::parse()),
        Some("kubectl_complete-larder") => {
            let words: Vec<_> = words.map(|word| word.to_string_lossy().into_owned()).collect();
            text::print(&completions::for_kubectl(kubectl::Cli::command(), &words))
        }
        _ => {
            let command = Cli::parse().command;
            let _telemetry = larder_telemetry::start(command.service());
            run(command)
        }
    }
}

fn main() -> ExitCode {
    match run_as_named() {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading, such as `head`, has seen enough.
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("larder: {error:#}");
            ExitCode::FAILURE
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn every_commands_flags_are_consistent() {
        super::Cli::command().debug_assert();
    }
}
