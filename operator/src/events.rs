//! An Event for each turn in a run's life.

use jiff::Timestamp;
use k8s_openapi::api::core::v1::{Event, EventSource};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::api::ObjectMeta;
use lakelift_crds::status::{JobStatus, Phase};
use serde::Serialize;

use crate::children::{Object, name};
use crate::verdict::{Verdict, reason};

const LONGEST_MESSAGE: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Turn {
    pub(crate) reason: String,
    pub(crate) message: String,
    pub(crate) is_warning: bool,
}

impl Turn {
    pub(crate) fn normal(reason: &str, message: impl Into<String>) -> Self {
        Self { reason: reason.into(), message: message.into(), is_warning: false }
    }

    pub(crate) fn warning(reason: &str, message: impl Into<String>) -> Self {
        Self { is_warning: true, ..Self::normal(reason, message) }
    }

    /// Its name follows from `occasion`, so that telling it twice makes one Event.
    pub(crate) fn event(
        &self,
        about: &impl Object,
        occasion: &impl Serialize,
        now: Timestamp,
    ) -> Event {
        let stem = about.meta().name.clone().unwrap_or_default();
        Event {
            metadata: ObjectMeta {
                name: Some(name(about, &stem, &(occasion, &self.reason, &self.message))),
                ..Default::default()
            },
            involved_object: about.object_ref(&()),
            type_: Some(if self.is_warning { "Warning" } else { "Normal" }.into()),
            reason: Some(self.reason.clone()),
            message: Some(self.message[..self.message.floor_char_boundary(LONGEST_MESSAGE)].into()),
            source: Some(EventSource { component: Some("lakelift-operator".into()), host: None }),
            first_timestamp: Some(Time(now)),
            last_timestamp: Some(Time(now)),
            count: Some(1),
            ..Default::default()
        }
    }
}

/// What a new status has to tell. Figures and wording alone are no news, unless a run ends again.
pub(crate) fn turns(before: Option<&JobStatus>, after: &JobStatus, verdict: &Verdict) -> Vec<Turn> {
    let mut turns = Vec::new();
    let was_suspended = before.is_some_and(|before| before.phase == Some(Phase::Suspended));
    if was_suspended && verdict.phase != Phase::Suspended {
        turns.push(Turn::normal("Resumed", "no longer suspended"));
    }
    if before.is_none_or(|before| reason(before) != verdict.reason) || has_just_ended(before, after)
    {
        let turn = Turn::normal(&verdict.reason, &verdict.message);
        turns.push(Turn { is_warning: verdict.is_trouble(), ..turn });
    }
    turns
}

pub(crate) fn has_just_ended(before: Option<&JobStatus>, after: &JobStatus) -> bool {
    let ending = |status: &JobStatus| (status.phase, status.completion_time.clone());
    after.completion_time.is_some() && before.map(ending) != Some(ending(after))
}
