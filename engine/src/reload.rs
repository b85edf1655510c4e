//! Taking up another policy under I/O.

use std::sync::Arc;

use larder_cache::Whose;
use larder_crds::PoolSettings;
use larder_io::{Disk, block_on};

use crate::engine::Core;
use crate::error::EngineError;
use crate::l2::{self, L2Files};
use crate::policy::cache_config;
use crate::upkeep;

#[derive(Default)]
pub(crate) struct PolicyWarnings {
    pub l2: Vec<String>,
    /// Why the last policy that was offered is not in force.
    pub refusal: Option<String>,
}

/// Changes a running engine's policy.
#[derive(Clone)]
pub struct Reloader(pub(crate) Arc<Core>);

impl Reloader {
    /// Returns once the pool follows `policy`. Each volume does within seconds. After an error the old one is in force.
    pub fn apply(&self, policy: PoolSettings) -> Result<(), EngineError> {
        let (core, node) = (&self.0, &self.0.node);
        let _turn = core.reloading.lock();
        let old = node.policy();
        let fixed = [
            ("metadata.name", policy.name == old.name),
            ("spec.lineSize", policy.line_size == old.line_size),
            ("spec.l2.path", policy.l2.path == old.l2.path || node.l2.get().is_none()),
        ];
        if let Some((field, _)) = fixed.into_iter().find(|(_, is_same)| !is_same) {
            return Err(EngineError::Fixed(field));
        }
        let (mut warnings, mut new_files) = (Vec::new(), None);
        let config = match node.l2.get() {
            Some(files) => {
                files.fit(&policy, &mut warnings).and_then(|config| files.resize(config, u64::max).map(|()| config))?
            }
            None => match L2Files::prepare(&policy, l2::folder(&policy, core.host_root.as_deref()), &mut warnings) {
                Ok(Some((files, config))) => {
                    new_files = Some(files);
                    config
                }
                outcome => {
                    warnings.extend(outcome.err().map(|error| l2::off(&error)));
                    cache_config(&policy, 0)
                }
            },
        };
        let index = node.l2.get().or(new_files.as_ref()).map(L2Files::index).transpose()?;
        {
            let _saving = node.saving.lock();
            block_on(node.pool.reconfigure(config, index.as_ref().map(|index| index as &dyn Disk)))?;
            new_files.map(|files| node.l2.set(files));
        }
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        *core.policy_warnings.lock() = PolicyWarnings { l2: warnings, refusal: None };
        *node.policy.lock() = Arc::new(policy);
        upkeep::mind_free_space(node);
        upkeep::wait_for(&upkeep::catch_up(core), std::time::Instant::now() + crate::volume::BRIEFLY);
        if !config.share_parents {
            block_on(node.pool.purge(Whose::Parents(&|_| true)));
        }
        tracing::info!("a new policy is in force");
        Ok(())
    }

    /// Says in the engine's statistics why a policy was not taken up, until one is.
    pub fn refuse(&self, reason: &str) {
        let warning = format!("the policy was changed, and the old one stays in force: {reason}");
        tracing::error!("{warning}");
        self.0.policy_warnings.lock().refusal = Some(warning);
    }
}
