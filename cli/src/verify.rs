//! `lakelift verify`.

use std::process::ExitCode;

use futures::TryFutureExt;
use lakelift_crds::report::Reason;
use lakelift_worker::{Cause, DifferenceKind, TableVerdict};
use serde::Serialize;
use serde_json::json;

use crate::display::{Display, counted};
use crate::failure::Refusal;
use crate::manifest::Manifest;
use crate::scope::{Scope, look};

const MOST_SHOWN: usize = 20;

#[derive(Serialize)]
struct Verified {
    tables: Vec<TableVerdict>,
}

pub(crate) fn verify(scope: &Scope, display: &Display) -> Result<ExitCode, Refusal> {
    let manifest = Manifest::load(&scope.files)?;
    let (mut steps, mut equal) = (Vec::new(), true);
    let mut chosen = scope.steps(&manifest)?;
    chosen.retain(|(task, _)| task.connection().is_some());
    if chosen.is_empty() {
        let fault = "there is nothing to verify: choose a `dump` or a `load` step, which has a database to compare with";
        return Err(Reason::InvalidSpec.because(fault).into());
    }
    for (task, context) in chosen {
        let verified = lakelift_worker::verify(task, &context).map_ok(|tables| Verified { tables });
        let step = look(task, &context, display, verified)?;
        let (same, differing): (Vec<_>, Vec<_>) =
            step.found.tables.iter().partition(|table| table.equal);
        differing.iter().for_each(|table| show(&step.step, table, display));
        let (tables, rows) = (
            counted(same.len() as u64, "table"),
            counted(same.iter().map(|table| table.lake_rows).sum(), "row"),
        );
        let others = if differing.is_empty() {
            String::new()
        } else {
            format!(", and {} not", differing.len())
        };
        display.say(format!("{}: {tables} of {rows} equal to the database{others}", step.step));
        equal &= differing.is_empty();
        steps.push(step);
    }
    display.json(&json!({"name": manifest.name, "equal": equal, "steps": steps}));
    Ok(if equal { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn show(step: &str, table: &TableVerdict, display: &Display) {
    let cause = match table.cause {
        Some(Cause::CopyDamaged) => "the copy is damaged",
        Some(Cause::CopyWrong) => "the copy is wrong",
        Some(Cause::DatabaseChanged) => "the database has changed",
        Some(Cause::DatabaseProbablyChanged) | None => "the database has probably changed",
    };
    let (source, lake) = (counted(table.database_rows, "row"), counted(table.lake_rows, "row"));
    display.say(format!(
        "{step}.{} differs: {cause}. The database has {source}, and the lake {lake}.",
        table.name
    ));
    table.findings.iter().take(MOST_SHOWN).for_each(|finding| display.say(format!("  {finding}")));
    for difference in table.differences.iter().take(MOST_SHOWN) {
        display.say(match difference.kind {
            DifferenceKind::Missing => format!("  missing    {}", difference.key),
            DifferenceKind::Extra => format!("  extra      {}", difference.key),
            DifferenceKind::Different => {
                format!("  different  {}, in {}", difference.key, difference.columns.join(", "))
            }
        });
    }
    if table.truncated || table.differences.len() > MOST_SHOWN {
        display.say("  and more");
    }
}
