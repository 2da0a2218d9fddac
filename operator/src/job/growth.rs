//! Gives more memory to pods whose like the kernel has killed for it.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use lakelift_crds::Job;
use lakelift_crds::quantity::Quantity;
use lakelift_crds::status::Pods;
use lakelift_crds::task::Task;

use super::judge::was_killed_for_memory;
use super::observe::Observed;
use crate::chore::Chore;
use crate::events::Turn;

/// The memory of new pods. The status remembers it.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Sizes {
    pub(super) driver: u64,
    pub(super) executors: u64,
}

impl Sizes {
    pub(super) fn of(task: &Task, status: Option<&Pods>) -> Self {
        let size = |of: fn(&Pods) -> &Option<Quantity>| {
            status.and_then(|pods| of(pods).as_ref()?.bytes().ok()).unwrap_or(task.resources.memory)
        };
        Self {
            driver: size(|pods| &pods.driver_memory),
            executors: size(|pods| &pods.executor_memory),
        }
    }

    /// Absent while there is nothing to say.
    pub(super) fn status(self, task: &Task, running: usize) -> Option<Pods> {
        let grown = |size: u64| (size > task.resources.memory).then(|| Quantity::from_bytes(size));
        let pods = Pods {
            executors: running as i64,
            driver_memory: grown(self.driver),
            executor_memory: grown(self.executors),
        };
        (task.resources.max_instances > 0 || pods != Pods::default()).then_some(pods)
    }

    /// With an event for each kill that is news.
    pub(super) fn after_kills(
        self,
        job: &Job,
        task: &Task,
        observed: &Observed,
    ) -> (Self, Vec<Chore>) {
        let mut events = Vec::new();
        let mut after = |size: u64, pods: &[Pod]| {
            let is_news = |pod: &&Pod| was_killed_for_memory(pod) && memory(pod) >= Some(size);
            let Some(killed) = pods.iter().rfind(is_news) else { return size };
            let larger = size.saturating_mul(2).min(task.resources.max_memory).max(size);
            let event = turn(killed, size, larger).event(job, &killed.uid(), observed.now);
            events.push(Chore::Event(event.into()));
            larger
        };
        let sizes = Self {
            driver: after(self.driver, &observed.pods),
            executors: after(self.executors, &observed.executors),
        };
        (sizes, events)
    }
}

fn memory(pod: &Pod) -> Option<u64> {
    let limits = pod.spec.as_ref()?.containers.first()?.resources.as_ref()?.limits.as_ref()?;
    Quantity::Text(limits.get("memory")?.0.clone()).bytes().ok()
}

fn turn(killed: &Pod, size: u64, larger: u64) -> Turn {
    let (reason, outcome) = match larger > size {
        true => ("MemoryRaised", format!("comes back with {}", Quantity::from_bytes(larger))),
        false => ("OutOfMemory", "cannot grow. Raise executors.maxMemory".into()),
    };
    let (name, size) = (killed.name_any(), Quantity::from_bytes(size));
    Turn::warning(reason, format!("pod {name} was killed for memory at {size}, and {outcome}"))
}
