//! `lakelift plan`.

use std::process::ExitCode;

use indicatif::HumanBytes;
use lakelift_worker::{Action, StepPlan, TablePlan};
use serde_json::json;

use crate::display::{Display, counted};
use crate::failure::Refusal;
use crate::manifest::Manifest;
use crate::scope::{Found, Scope, look};

pub(crate) fn plan(scope: &Scope, display: &Display) -> Result<ExitCode, Refusal> {
    let manifest = Manifest::load(&scope.files)?;
    let mut steps = Vec::<Found<StepPlan>>::new();
    for (task, context) in scope.steps(&manifest)? {
        let mut step = look(task, &context, display, lakelift_worker::plan(task, &context))?;
        // A step whose input gets a new version runs again too.
        if step.found.action == Action::Skip
            && steps.iter().any(|earlier| {
                task.needs.contains(&earlier.step) && earlier.found.action != Action::Skip
            })
        {
            step.found.action =
                if task.builds_on_itself() { Action::Update } else { Action::Replace };
        }
        if let Some(derived) = &step.found.derived {
            display.say(&step.step);
            for column in &derived.columns {
                display.say(format!("    {}  {}", column.name, column.lake_type));
            }
            display.say(format!("  Plan: {}", indented(&derived.query_plan)));
            display.say(match derived.uncut_because {
                Some(why) => {
                    format!("  It is not cut into units, because {why}. A crash starts it again.\n")
                }
                None => format!("  It is cut into {}.\n", counted(derived.units as u64, "unit")),
            });
        }
        if let Some(load) = &step.found.load {
            let (rows, units) =
                (counted(load.rows_estimated, "row"), counted(load.units as u64, "unit"));
            display.say(format!("{} -> {}\n  about {rows}, in {units}", step.step, load.url));
            load.statements
                .iter()
                .for_each(|statement| display.say(format!("  CQL:  {statement}")));
        }
        step.found.tables.iter().for_each(|table| show(&step.step, table, display));
        display.say(summary(&step.step, &step.found));
        if !step.found.catalog_tables.is_empty() {
            display.say(format!("  in the catalog as {}", step.found.catalog_tables.join(", ")));
        }
        steps.push(step);
    }
    display.json(&json!({"name": manifest.name, "steps": steps}));
    Ok(ExitCode::SUCCESS)
}

fn indented(text: &str) -> String {
    text.replace('\n', "\n        ")
}

fn summary(step: &str, plan: &StepPlan) -> String {
    let action = match plan.action {
        Action::Create => "a run would publish".into(),
        Action::Replace => "a run would replace the published version with".into(),
        Action::Update => "a run would update the published version from".into(),
        Action::Resume => format!(
            "a run would resume, with {} finished, and publish",
            counted(plan.rows_reusable, "row")
        ),
        Action::Skip => "up to date, so a run would leave".into(),
    };
    if plan.tables.is_empty() {
        return format!("{step}: {action} its result");
    }
    let rows = plan.tables.iter().map(|table| table.rows_estimated).sum();
    format!(
        "{step}: {action} {} of about {}",
        counted(plan.tables.len() as u64, "table"),
        counted(rows, "row")
    )
}

fn show(step: &str, table: &TablePlan, display: &Display) {
    let ranges = match table.split_by.is_empty() {
        true => "read whole by one session".into(),
        false => format!(
            "about {} by {}",
            counted(table.ranges_estimated, "range"),
            table.split_by.join(", ")
        ),
    };
    let (rows, bytes) = (counted(table.rows_estimated, "row"), HumanBytes(table.bytes_estimated));
    display.say(format!(
        "{step}.{} -> {}\n  about {rows} ({bytes} in the database), {ranges}",
        table.name, table.url
    ));
    let widths = table
        .columns
        .iter()
        .map(|column| (column.name.chars().count(), column.source_type.chars().count().min(32)));
    let (names, types) =
        widths.fold((0, 0), |widest, width| (width.0.max(widest.0), width.1.max(widest.1)));
    for column in &table.columns {
        display.say(format!(
            "    {:names$}  {:types$} -> {}",
            column.name, column.source_type, column.lake_type
        ));
    }
    display.say(format!(
        "  SQL:  {}\n  Plan: {}\n",
        indented(&table.sql),
        indented(&table.query_plan)
    ));
}
