//! Gives more memory to pods whose like the kernel has killed for it.

use k8s_openapi::api::core::v1::{Event, EventSource, Pod};
use kube::api::ObjectMeta;
use kube::{Resource, ResourceExt};
use lakelift_crds::Job;
use lakelift_crds::quantity::Quantity;
use lakelift_crds::status::Pods;
use lakelift_crds::task::Task;

use super::judge::was_killed_for_memory;
use super::observe::Observed;
use crate::chore::Chore;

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
            events.push(event(job, killed, size, larger));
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

fn event(job: &Job, killed: &Pod, size: u64, larger: u64) -> Chore {
    let (reason, outcome) = match larger > size {
        true => ("MemoryRaised", format!("comes back with {}", Quantity::from_bytes(larger))),
        false => ("OutOfMemory", "cannot grow. Raise executors.maxMemory".into()),
    };
    let (name, size) = (killed.name_any(), Quantity::from_bytes(size));
    let event = Event {
        metadata: ObjectMeta {
            name: Some(format!("{name}.{}", &lakelift_crds::digest(&killed.uid())[..10])),
            ..Default::default()
        },
        involved_object: job.object_ref(&()),
        type_: Some("Warning".into()),
        reason: Some(reason.into()),
        message: Some(format!("pod {name} was killed for memory at {size}, and {outcome}")),
        source: Some(EventSource { component: Some("lakelift-operator".into()), host: None }),
        ..Default::default()
    };
    Chore::Event(event.into())
}
