//! Keeps the engine's map of one volume equal to ours.

use larder_control::{Client, ClientError, FileExtent, FileMapState, FileQuery, FileUpdate};

use crate::layout::{self, Edit};

pub(crate) struct Sender<'a> {
    client: &'a Client,
    query: &'a FileQuery,
    map: Vec<FileExtent>,
    is_trimmed: bool,
    /// What the engine was last told, if it is known to have `map` too.
    state: Option<FileMapState>,
}

impl<'a> Sender<'a> {
    pub fn new(client: &'a Client, query: &'a FileQuery) -> Self {
        Self { client, query, map: Vec::new(), is_trimmed: false, state: None }
    }

    /// `map` is `None` if it is as before. After a failure, the next call sends everything.
    pub fn send(&mut self, map: Option<Vec<FileExtent>>, mut state: FileMapState) -> Result<(), ClientError> {
        let known = self.state.take();
        let mut edits = Vec::new();
        if let Some(mut map) = map {
            self.is_trimmed = layout::trim(&mut map, FileUpdate::MAX_EXTENTS);
            edits = layout::difference(&self.map, &map, FileUpdate::MAX_EXTENTS);
            self.map = map;
        }
        if known.is_none() {
            edits = self.map.iter().copied().map(Edit::Set).collect();
        }
        if self.is_trimmed {
            state.problem.get_or_insert(format!(
                "the rules' files lie in over {} pieces, so those of the last rules are left out; narrow the rules, or \
                 match the volume as a whole",
                FileUpdate::MAX_EXTENTS
            ));
        }
        if !edits.is_empty() || known.as_ref() != Some(&state) {
            self.send_batches(&edits, known.as_ref(), &state)?;
        }
        self.state = Some(state);
        Ok(())
    }

    fn send_batches(&self, edits: &[Edit], old: Option<&FileMapState>, new: &FileMapState) -> Result<(), ClientError> {
        let count = edits.len().div_ceil(FileUpdate::MAX_CHANGES).max(1);
        for number in 0..count {
            let mut update = FileUpdate {
                edition: self.query.edition,
                reset: old.is_none() && number == 0,
                state: new.clone(),
                ..FileUpdate::default()
            };
            // A map becomes complete with its last batch.
            update.state.is_complete &= number + 1 == count || old.is_some_and(|old| old.is_complete);
            for edit in edits.iter().skip(number * FileUpdate::MAX_CHANGES).take(FileUpdate::MAX_CHANGES) {
                match *edit {
                    Edit::Clear(range) => update.clear.push(range),
                    Edit::Set(extent) => update.set.push(extent),
                }
            }
            self.client.map_files(self.query.name.clone(), update)?;
        }
        Ok(())
    }
}
