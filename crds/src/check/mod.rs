//! Turns a manifest as written into checked tasks, or lists everything that is wrong with it.

mod catalog;
mod connection;
mod dump;
mod files;
mod limits;
mod load;
mod nest;
mod output;
mod pod;
mod resources;

use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;

use crate::location::Store;
use crate::quantity::Quantity;
use crate::spec::{self, JobSpec, MigrationSpec};
use crate::sql::{DatasetName, LEFTOVER};
use crate::task::{Catalog, Connection, Derivation, Files, Storage, Task, Work};
use crate::{Problems, did_you_mean, digest, graph};

const MOST_STEPS: usize = 128;
const NO_HUDI: &str = "Hudi's library cannot reach HDFS; use `delta` there";

impl MigrationSpec {
    /// One task for each step, in an order in which they can run.
    pub fn check(&self) -> Result<Vec<Task>, Problems> {
        let mut problems = self.limits().err().unwrap_or_default();
        self.pod.iter().for_each(|own| pod::check(own, &mut problems));
        let shared = Shared::check(
            &self.run,
            &self.connections,
            (&self.storage, &self.catalog),
            &self.files,
            &self.executors,
            &mut problems,
        );
        if !(1..=MOST_STEPS).contains(&self.steps.len()) {
            problems.add("spec.steps", format!("give from 1 to {MOST_STEPS} steps"));
        }
        unique("spec.steps", self.steps.iter().map(|step| step.name.as_str()), &mut problems);
        catalog::check_grants(&self.catalog, &self.steps, &mut problems);
        let tasks: Vec<_> = (self.steps.iter().enumerate())
            .map(|(index, step)| shared.task(step, &format!("spec.steps[{index}]"), &mut problems))
            .collect();
        let tasks = tasks.into_iter().collect::<Option<Vec<_>>>();
        let names = self.steps.iter().map(|step| step.name.as_str());
        for (index, task) in tasks.iter().flatten().enumerate() {
            for need in task
                .needs
                .iter()
                .filter(|need| step_name(need).is_ok() && !names.clone().any(|name| name == *need))
            {
                let files = self.files.iter().map(|files| files.name.as_str());
                let hint = did_you_mean(
                    need,
                    names.clone().filter(|name| *name != task.name).chain(files),
                );
                problems.add(
                    format!("spec.steps[{index}]"),
                    format!("there is no dataset `{need}`; {hint}"),
                );
            }
            let loads = self.steps.iter().filter(|step| step.load.is_some());
            for load in loads.filter(|load| task.needs.contains(&load.name)) {
                let message = format!("`{}` is a load, which publishes no dataset", load.name);
                problems.add(format!("spec.steps[{index}]"), message);
            }
        }
        let ordered = tasks.and_then(|tasks| problems.note("spec.steps", in_order(tasks)));
        problems.or(ordered)
    }
}

impl JobSpec {
    pub fn check(&self) -> Result<Task, Problems> {
        let mut problems = self.limits().err().unwrap_or_default();
        self.pod.iter().for_each(|own| pod::check(own, &mut problems));
        let shared = Shared::check(
            &self.run,
            &self.connections,
            (&self.storage, &self.catalog),
            &self.files,
            &self.executors,
            &mut problems,
        );
        catalog::check_grants(&self.catalog, std::slice::from_ref(&self.step), &mut problems);
        let task = shared.task(&self.step, "spec.step", &mut problems);
        let schedule_time = self.schedule_time.as_ref().map(|time| time.0);
        problems.or(task.map(|task| Task { schedule_time, ..task }))
    }
}

/// The parts of a spec that all its steps share.
struct Shared<'a> {
    run: Option<&'a str>,
    connections: Vec<Connection>,
    storage: Option<Storage>,
    catalog: Option<Catalog>,
    files: Vec<Files>,
    resources: resources::Given,
}

impl<'a> Shared<'a> {
    fn check(
        run: &'a Option<String>,
        connections: &[spec::Connection],
        (storage, catalog): (&spec::Storage, &Option<spec::Catalog>),
        files: &[spec::Files],
        executors: &Option<spec::Executors>,
        problems: &mut Problems,
    ) -> Self {
        let connections = connection::connections(connections, problems);
        let storage = connection::storage(storage, problems);
        let catalog =
            catalog.as_ref().and_then(|own| catalog::check(own, storage.as_ref(), problems));
        Self {
            run: run.as_deref(),
            connections,
            files: files::check(files, storage.as_ref(), catalog.as_ref(), problems),
            storage,
            catalog,
            resources: resources::Given::default().overridden(
                executors,
                "spec.executors",
                problems,
            ),
        }
    }

    fn task(&self, step: &spec::Step, path: &str, problems: &mut Problems) -> Option<Task> {
        problems.note(&format!("{path}.name"), step_name(&step.name));
        let resources = self
            .resources
            .overridden(&step.executors, &format!("{path}.executors"), problems)
            .settled();
        let work = self.work(step, path, problems);
        let output = output::check(&step.output, work.as_ref(), path, problems);
        let is_on_hdfs = matches!(self.storage, Some(Storage { store: Store::Hdfs { .. }, .. }));
        if is_on_hdfs && output.format == spec::Format::Hudi {
            problems.add(format!("{path}.output.format"), NO_HUDI);
        }
        let work = work?;
        let reads = work.reads();
        let is_files =
            |name: &DatasetName| self.files.iter().any(|files| *name == files.name.as_str().into());
        if is_files(&step.name.as_str().into()) {
            problems
                .add(format!("{path}.name"), "an entry of spec.files has this name; rename one");
        }
        let needs: BTreeSet<_> =
            reads.iter().filter(|name| !is_files(name)).map(DatasetName::step).collect();
        for need in &needs {
            problems.note(
                path,
                step_name(need).map_err(|_| {
                    format!("`{need}` is no dataset; a step reads only other steps and spec.files")
                }),
            );
        }
        let is_load = matches!(work, Work::Load(_));
        if is_load && step.output.is_some() {
            problems.add(format!("{path}.output"), "a load writes no files; leave this out");
        }
        if is_load || matches!(work, Work::Derive(Derivation::Nest(_))) {
            let read = self.files.iter().filter(|own| reads.contains(&own.name.as_str().into()));
            for files in read.filter(|own| own.gives_changes()) {
                let name = &files.name;
                let message = format!("`{name}` gives changes; read them in a sql step first");
                problems.add(format!("{path}.{}", if is_load { "load" } else { "nest" }), message);
            }
        }
        let defining = spec::Step {
            executors: None,
            load: load::defining(&step.load),
            output: output::defining(&step.output),
            ..step.clone()
        };
        Some(Task {
            name: step.name.clone(),
            definition: digest(&(defining, self.run)),
            schedule_time: None,
            needs: needs.into_iter().map(Into::into).collect(),
            storage: self.storage.clone()?,
            // A load registers nothing, and an entry of `files` has the catalog that it reads.
            catalog: self.catalog.clone().filter(|own| own.database.is_some() && !is_load),
            files: self.files.clone(),
            resources,
            output,
            work,
        })
    }

    fn work(&self, step: &spec::Step, path: &str, problems: &mut Problems) -> Option<Work> {
        match (&step.dump, &step.sql, &step.nest, &step.load) {
            (Some(dump), None, None, None) => {
                dump::check(dump, &self.connections, &format!("{path}.dump"), problems)
                    .map(Work::Dump)
            }
            (None, Some(sql), None, None) => problems
                .note(&format!("{path}.sql"), sql.parse())
                .map(|sql| Work::Derive(Derivation::Sql(sql))),
            (None, None, Some(nest), None) => Some(Work::Derive(Derivation::Nest(nest::check(
                nest,
                &format!("{path}.nest"),
                problems,
            )))),
            (None, None, None, Some(load)) => {
                load::check(load, &self.connections, &format!("{path}.load"), problems)
                    .map(Work::Load)
            }
            _ => problems
                .note(path, Err("a step needs one of `dump`, `sql`, `nest` and `load`".into())),
        }
    }
}

fn step_name(name: &str) -> Result<(), String> {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "_-".contains(c);
    if name.ends_with(LEFTOVER) {
        return Err(format!(
            "a name that ends in `{LEFTOVER}` is kept for the rows that a nest sets aside"
        ));
    }
    if name.len() <= 63
        && name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(allowed)
    {
        return Ok(());
    }
    Err(format!(
        "`{name}` cannot name a step; use up to 63 lower-case letters, digits, `_` and `-`, \
         starting with a letter"
    ))
}

fn in_order(tasks: Vec<Task>) -> Result<Vec<Task>, String> {
    let index = |name: &String| tasks.iter().position(|task| task.name == *name);
    let needs: Vec<Vec<usize>> =
        tasks.iter().map(|task| task.needs.iter().filter_map(index).collect()).collect();
    match graph::order(&needs) {
        Ok(order) => Ok(order.into_iter().map(|index| tasks[index].clone()).collect()),
        Err(cycle) => {
            let names: Vec<_> = cycle.iter().chain(&cycle[..1]).map(|&i| &*tasks[i].name).collect();
            Err(format!("`{}`; a step cannot depend on itself", names.join("` reads `")))
        }
    }
}

fn size_within(size: &Quantity, range: RangeInclusive<u64>) -> Result<u64, String> {
    let bytes = size.bytes()?;
    range.contains(&bytes).then_some(bytes).ok_or_else(|| {
        let (least, most) =
            (Quantity::from_bytes(*range.start()), Quantity::from_bytes(*range.end()));
        format!("`{size}` is out of range; give from {least} to {most}")
    })
}

fn positive(number: Option<i64>, path: &str, problems: &mut Problems) -> Option<u64> {
    let number = number?;
    let checked = u64::try_from(number).ok().filter(|&number| number > 0);
    problems.note(path, checked.ok_or(format!("`{number}` is too small; give 1 or more")))
}

fn unique<'a>(list: &str, names: impl Iterator<Item = &'a str>, problems: &mut Problems) {
    let mut seen = HashMap::new();
    for (index, name) in names.enumerate() {
        if let Some(first) = seen.insert(name, index) {
            let message = format!("`{name}` is also the name of {list}[{first}]; keep one of them");
            problems.add(format!("{list}[{index}].name"), message);
        }
    }
}
