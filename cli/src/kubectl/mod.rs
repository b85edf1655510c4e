//! `kubectl larder`. It holds no rights of its own: each thing that it does is a request on which RBAC decides.
//!
//! It looks at an engine through a port-forward, and changes one by running `larder` in its pod.

mod actions;
mod cluster;
mod doctor;
mod engines;
mod loss;
mod status;
mod top;

use std::path::PathBuf;

use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};
use serde::Serialize;

use self::cluster::Cluster;
use crate::completions::{self, CompletionsArgs};
use crate::text::{Page, print};

/// Shows how Larder's caches are doing, and acts on them.
#[derive(Parser)]
#[command(name = "kubectl-larder", bin_name = "kubectl larder", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(Args)]
#[command(next_help_heading = "For every command")]
struct Options {
    /// The claims' namespace [default: the context's]
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// Show the claims of all namespaces
    #[arg(short = 'A', long, global = true)]
    all_namespaces: bool,
    /// Print for a program
    #[arg(short, long, global = true, value_name = "FORMAT")]
    output: Option<Format>,
    /// In place of $KUBECONFIG and ~/.kube/config
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// In place of the kubeconfig's current one
    #[arg(long, global = true, value_name = "NAME")]
    context: Option<String>,
    /// Act as this user
    #[arg(long = "as", global = true, value_name = "USER")]
    user: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Json,
    Yaml,
}

#[derive(Subcommand)]
enum Command {
    /// Show the policies, the volumes and what is wrong with them
    Status(status::StatusArgs),
    /// Show the busiest volumes, live
    Top(top::TopArgs),
    /// Show a claim's or a file's rules, and how much of it is cached
    Explain(actions::ExplainArgs),
    /// Plot what other sizes of pool would give
    #[command(override_usage = "kubectl larder advise <CLAIM | --policy NAME> [OPTIONS]")]
    Advise(actions::AdviseArgs),
    /// Write a claim's dirty data to its origin, and wait for that
    Flush(actions::ClaimArg),
    /// Fetch all of a claim that the cache lacks
    Warm(actions::WarmArgs),
    /// Drop the clean lines of a claim, a parent or a pool
    #[command(override_usage = "kubectl larder purge <CLAIM | --policy NAME> [OPTIONS]")]
    Purge(actions::PurgeArgs),
    /// DROP stranded dirty data, so that its claim can start again
    AcceptLoss(loss::AcceptLossArgs),
    /// Check the installation and each node, and say how to mend them
    Doctor,
    /// Print completions of kubectl-larder for a shell
    Completions(CompletionsArgs),
}

impl Options {
    /// Prints `value` in the format that was asked for, or else what `for_people` makes of it.
    fn show<T: Serialize>(&self, value: &T, for_people: impl FnOnce(&T, Page) -> String) -> anyhow::Result<()> {
        print(&match self.output {
            None => for_people(value, Page::of_stdout()),
            Some(Format::Json) => serde_json::to_string_pretty(value)? + "\n",
            Some(Format::Yaml) => format!("---\n{}", serde_saphyr::to_string(value)?),
        })
    }
}

pub fn run(Cli { command, options }: Cli) -> anyhow::Result<()> {
    crate::cluster::serve(async {
        let cluster = Cluster::connect(options);
        let outcome = match command {
            Command::Completions(args) => completions::run(args, Cli::command().bin_name("kubectl-larder")),
            Command::Status(args) => status::run(&cluster.await?, args).await,
            Command::Top(args) => top::run(&cluster.await?, args).await,
            Command::Explain(args) => actions::explain(&cluster.await?, args).await,
            Command::Advise(args) => actions::advise(&cluster.await?, args).await,
            Command::Flush(args) => actions::flush(&cluster.await?, args).await,
            Command::Warm(args) => actions::warm(&cluster.await?, args).await,
            Command::Purge(args) => actions::purge(&cluster.await?, args).await,
            Command::AcceptLoss(args) => loss::run(&cluster.await?, args).await,
            Command::Doctor => doctor::run(&cluster.await?).await,
        };
        outcome.map_err(|error| error.downcast().map_or_else(|other| other, |error| cluster::plainly(&error)))
    })
}
