//! The picture of the steps: each to the right of those that it reads.

use std::collections::HashMap;

use maud::{Markup, html};

use super::Step;
use super::charts::clipped;
use super::page::standing;

const BOX: (usize, usize) = (176, 46);
const GAP: (usize, usize) = (44, 14);

/// Each step must follow those that it reads.
pub(super) fn graph(steps: &[Step<'_>]) -> Markup {
    let (mut places, mut rows) = (HashMap::<&str, (usize, usize)>::new(), Vec::<usize>::new());
    for step in steps {
        let after = |need: &String| Some(places.get(need.as_str())?.0 + 1);
        let column = step.needs.iter().filter_map(after).max().unwrap_or(0);
        rows.resize(rows.len().max(column + 1), 0);
        places.insert(step.name, (column, rows[column]));
        rows[column] += 1;
    }
    let corner = |name: &str| {
        places
            .get(name)
            .map(|(column, row)| (column * (BOX.0 + GAP.0) + 1, row * (BOX.1 + GAP.1) + 1))
    };
    let edge = |from: &str, to: &str| {
        let ((x1, y1), (x2, y2)) = (corner(from)?, corner(to)?);
        let (x1, y1, y2) = (x1 + BOX.0, y1 + BOX.1 / 2, y2 + BOX.1 / 2);
        let curve = |x: usize, from: usize, to: usize| {
            let bend = x + GAP.0 / 2;
            format!("C{bend} {from} {bend} {to} {} {to}", x + GAP.0)
        };
        // One that passes a column runs between its rows.
        let (last, between) = (x2 - GAP.0, y1 + (BOX.1 + GAP.1) / 2);
        Some(match last == x1 {
            true => format!("M{x1} {y1}{}", curve(x1, y1, y2)),
            false => {
                format!("M{x1} {y1}{}H{last}{}", curve(x1, y1, between), curve(last, between, y2))
            }
        })
    };
    let height = rows.iter().max().unwrap_or(&0) * (BOX.1 + GAP.1);
    html! {
        div.scroll {
            svg.graph width=(rows.len() * (BOX.0 + GAP.0)) height=(height) role="img" aria-label="The steps" {
                @for step in steps {
                    @for path in step.needs.iter().filter_map(|need| edge(need, step.name)) { path.edge d=(path) {} }
                }
                @for step in steps {
                    @let ((x, y), (class, words)) = (corner(step.name).unwrap_or_default(), standing(step));
                    a href={ "#" (step.name) } {
                        title { (step.name) }
                        rect class=(class) x=(x) y=(y) width=(BOX.0) height=(BOX.1) rx="6" {}
                        text.name x=(x + 10) y=(y + 19) { (clipped(step.name, 20)) }
                        text x=(x + 10) y=(y + 36) { (words) }
                    }
                }
            }
        }
    }
}
