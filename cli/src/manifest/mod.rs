//! Reads a Migration or a Job from files, as `kubectl apply` would take them.

mod config_maps;
mod document;
mod lines;
pub(crate) mod secrets;

use std::collections::BTreeMap;
use std::path::PathBuf;

use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task::Task;
use lakelift_crds::{JobSpec, MigrationSpec, Problems, did_you_mean};
use lakelift_worker::{ConfigMap, Context, Secret};
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::failure::Refusal;
use document::Document;

const API_VERSION: &str = "lakelift.dev/v1alpha1";
const STORAGE: &str = "spec.storage";
const KINDS: [&str; 2] = ["Migration", "Job"];

#[derive(clap::Args, Default)]
pub(crate) struct Files {
    /// A Migration or a Job, and any Secrets and ConfigMaps that it names. `-` is standard input
    #[arg(value_name = "FILE", required = true)]
    pub(crate) paths: Vec<PathBuf>,
}

impl Files {
    /// Splits off the last word, which `wanted` describes.
    pub(crate) fn before_last<'a>(
        words: &'a [String],
        wanted: &str,
    ) -> Result<(Self, &'a str), Failure> {
        let Some((last, paths @ [_, ..])) = words.split_last() else {
            return Err(Reason::InvalidSpec.because(format!("give a manifest, and then {wanted}")));
        };
        Ok((Self { paths: paths.iter().map(PathBuf::from).collect() }, last))
    }
}

pub(crate) struct Manifest {
    pub(crate) name: String,
    /// In the order in which they run.
    pub(crate) tasks: Vec<Task>,
    /// Where relative paths start.
    folder: PathBuf,
    config_maps: BTreeMap<String, ConfigMap>,
    secrets: BTreeMap<String, Secret>,
    /// Each step, with all that it needs.
    jobs: Vec<JobSpec>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Resource<Spec> {
    #[serde(rename = "apiVersion")]
    _api_version: IgnoredAny,
    #[serde(rename = "kind")]
    _kind: IgnoredAny,
    metadata: Metadata,
    spec: Spec,
    #[serde(rename = "status")]
    _status: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct Metadata {
    name: String,
}

impl Manifest {
    pub(crate) fn load(files: &Files) -> Result<Self, Refusal> {
        let mut documents = Vec::new();
        for path in &files.paths {
            documents.extend(Document::read_all(path)?);
        }
        let document = only_resource(&documents, files)?;
        let (name, tasks, jobs) = check(document)?;
        let folder = document.path.parent().map(PathBuf::from).unwrap_or_default();
        let in_files = tasks.iter().take(1).flat_map(|task| &task.files);
        let named = tasks.iter().flat_map(Task::config_maps);
        let named = named.chain(in_files.flat_map(|files| files.config_maps()));
        let config_maps = config_maps::find(named, &documents, &folder)?;
        crate::mounts::configure_kerberos(&config_maps)?;
        let secrets = secrets::from_documents(&documents)?;
        let manifest = Self { name, tasks, jobs, folder, config_maps, secrets };
        let context = manifest.context(1, 0);
        for task in &manifest.tasks {
            lakelift_worker::check(task, &context).map_err(|failure| {
                failure.reason.because(format!("step `{}`: {failure}", task.name))
            })?;
        }
        if let Some(task) = manifest.tasks.first() {
            lakelift_worker::check_storage(&task.storage, &context).map_err(|failure| {
                document.fault(STORAGE, failure.message.trim_start_matches(&format!("{STORAGE}: ")))
            })?;
        }
        Ok(manifest)
    }

    /// The surroundings of work on this manifest, without any Secret.
    pub(crate) fn context(&self, cores: usize, memory: u64) -> Context {
        let mut context = Context::new(self.folder.clone(), cores, memory);
        context.config_maps = self.config_maps.clone();
        context
    }

    /// The step that `--step` names, or else all.
    pub(crate) fn tasks_named(&self, step: Option<&str>) -> Result<Vec<&Task>, Failure> {
        let chosen: Vec<_> =
            self.tasks.iter().filter(|task| step.is_none_or(|step| step == task.name)).collect();
        match step.filter(|_| chosen.is_empty()) {
            None => Ok(chosen),
            Some(step) => {
                let hint = did_you_mean(step, self.tasks.iter().map(|task| task.name.as_str()));
                Err(Reason::InvalidSpec
                    .because(format!("--step: there is no step `{step}`; {hint}")))
            }
        }
    }

    pub(crate) fn job(&self, step: &str) -> Option<JobSpec> {
        self.jobs.iter().find(|job| job.step.name == step).cloned()
    }

    /// The named Secrets, from the files and then from the environment.
    pub(crate) fn secrets<'a>(
        &self,
        names: impl IntoIterator<Item = &'a str>,
    ) -> Result<BTreeMap<String, Secret>, Failure> {
        let find = |name: &str| Ok((name.into(), secrets::resolve(name, self.secrets.get(name))?));
        names.into_iter().map(find).collect()
    }
}

fn only_resource<'a>(documents: &'a [Document], files: &Files) -> Result<&'a Document, Refusal> {
    let is_ours = |document: &&Document| {
        document.text("apiVersion").starts_with("lakelift") || document.text("kind") == "Migration"
    };
    match documents.iter().filter(is_ours).collect::<Vec<_>>()[..] {
        [document] => Ok(document),
        [_, second, ..] => Err(second
            .fault("kind", "this is a second Migration or Job; give one at a time")
            .into()),
        [] => {
            let names: Vec<_> = files.paths.iter().map(|path| path.display().to_string()).collect();
            Err(Reason::InvalidSpec
                .because(format!(
                    "{}: there is no Migration or Job. One starts with `apiVersion: {API_VERSION}` \
                     and `kind: Migration`",
                    names.join(", ")
                ))
                .into())
        }
    }
}

fn check(document: &Document) -> Result<(String, Vec<Task>, Vec<JobSpec>), Refusal> {
    if document.text("apiVersion") != API_VERSION {
        return Err(document
            .fault("apiVersion", format!("write `apiVersion: {API_VERSION}`"))
            .into());
    }
    let (name, checked, jobs): (_, Result<_, Problems>, _) = match document.text("kind") {
        "Migration" => {
            let Resource::<MigrationSpec> { metadata, spec, .. } = document.parse()?;
            (
                metadata.name,
                spec.check(),
                spec.steps.iter().filter_map(|step| spec.job(&step.name)).collect(),
            )
        }
        "Job" => {
            let Resource::<JobSpec> { metadata, spec, .. } = document.parse()?;
            (metadata.name, spec.check().map(|task| vec![task]), vec![spec])
        }
        other => {
            let message = format!("there is no kind `{other}`; {}", did_you_mean(other, KINDS));
            return Err(document.fault("kind", message).into());
        }
    };
    let tasks = checked.map_err(|problems| {
        problems
            .iter()
            .map(|problem| document.fault(&problem.path, &problem.message))
            .collect::<Vec<_>>()
    })?;
    Ok((name, tasks, jobs))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzzed_manifests_never_panic() {
        let examples =
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../examples")).unwrap();
        let mut examples: Vec<_> =
            examples.flat_map(|entry| std::fs::read(entry.unwrap().path())).collect();
        examples.sort();
        let folder = tempfile::tempdir().unwrap();
        let files = Files { paths: vec![folder.path().join("manifest.yaml")] };
        lakelift_fuzz::fuzz(&examples, |manifest| {
            std::fs::write(&files.paths[0], manifest).unwrap();
            Manifest::load(&files).is_ok()
        });
    }
}
