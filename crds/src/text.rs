//! Helpers for messages that quote what a user wrote.

const MAX_QUOTED: usize = 64;

/// Quotes text so that it stays short and on one line.
pub(crate) fn quoted(text: &str) -> String {
    let start: String = text.chars().take(MAX_QUOTED).collect();
    if start.len() < text.len() { format!("{start:?}...") } else { format!("{start:?}") }
}

/// Says what to write in place of `wrong`: the nearest choice if one is near, and all of them.
pub(crate) fn advise(wrong: &str, choices: &[&str]) -> String {
    let all = choices.join(", ");
    let wrong: Vec<char> = wrong.chars().take(MAX_QUOTED).flat_map(char::to_lowercase).collect();
    let nearest = choices.iter().map(|choice| (distance(&wrong, &choice.to_lowercase()), choice)).min();
    match nearest {
        Some((edits, choice)) if edits <= 2 && edits < choice.len() => {
            format!("did you mean {choice}? The choices are {all}")
        }
        _ => format!("the choices are {all}"),
    }
}

/// Levenshtein's distance.
fn distance(a: &[char], b: &str) -> usize {
    let mut row: Vec<usize> = (0..=a.len()).collect();
    for from in b.chars() {
        let mut diagonal = row[0];
        row[0] += 1;
        for (i, &to) in a.iter().enumerate() {
            let best = (diagonal + usize::from(from != to)).min(row[i] + 1).min(row[i + 1] + 1);
            diagonal = std::mem::replace(&mut row[i + 1], best);
        }
    }
    row[a.len()]
}
