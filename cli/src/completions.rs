//! Completions for shells, and for kubectl to offer.

use clap::{Args, Command};
use clap_complete::Shell;

use crate::text::print;

/// Cobra's word that no file names are to be offered.
const NO_FILES: &str = ":4";

#[derive(Args)]
pub struct CompletionsArgs {
    shell: Shell,
}

pub fn run(CompletionsArgs { shell }: CompletionsArgs, mut program: Command) -> anyhow::Result<()> {
    let (name, mut script) = (program.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut program, name, &mut script);
    print(&String::from_utf8(script)?)
}

/// What kubectl expects of `kubectl_complete-larder`: the words that the last of `words` may become.
pub fn for_kubectl(mut program: Command, words: &[String]) -> String {
    program.build();
    let (last, earlier) = words.split_last().map_or(("", words), |(last, earlier)| (last, earlier));
    let command = earlier.iter().find_map(|word| program.find_subcommand(word)).unwrap_or(&program);
    let is_named = |flag: &&clap::Arg| {
        let names =
            [flag.get_long().map(|long| format!("--{long}")), flag.get_short().map(|short| format!("-{short}"))];
        flag.get_action().takes_values() && earlier.last().is_some_and(|word| names.contains(&Some(word.clone())))
    };
    let choices: Vec<String> = match command.get_arguments().find(is_named) {
        Some(flag) => flag.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect(),
        None if last.starts_with('-') => {
            command.get_arguments().filter_map(|flag| Some(format!("--{}", flag.get_long()?))).collect()
        }
        None => command.get_subcommands().map(|it| it.get_name().to_owned()).collect(),
    };
    choices
        .into_iter()
        .filter(|choice| choice.starts_with(last))
        .chain([NO_FILES.to_owned()])
        .map(|line| line + "\n")
        .collect()
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn kubectl_is_offered_commands_flags_and_their_values() {
        for (words, expected) in
            [("st", "status\n:4\n"), ("warm --ra", "--rate\n:4\n"), ("top -o y", "yaml\n:4\n"), ("top -n s", ":4\n")]
        {
            let words: Vec<_> = words.split(' ').map(str::to_owned).collect();
            assert_eq!(for_kubectl(crate::kubectl::Cli::command(), &words), expected);
        }
    }
}
