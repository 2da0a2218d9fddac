//! The `nest` steps that a database's foreign keys suggest.

use std::collections::HashSet;

use lakelift_worker::{ForeignKey, TableSurvey};

use super::{plain_name, quoted};

const MOST_STEPS: usize = 20;
const MOST_CHILDREN: usize = 32;

/// Steps as comments, because only the user knows which records are wanted.
pub(super) fn proposals(tables: &[TableSurvey]) -> String {
    let copied = || tables.iter().filter(|table| table.obstacle.is_none());
    let (mut names, mut steps) = (HashSet::new(), Vec::new());
    for parent in copied() {
        let mut columns: HashSet<_> = parent.columns.iter().cloned().collect();
        let links =
            copied().flat_map(|table| table.foreign_keys.iter().map(move |key| (table, key)));
        let children = links.filter_map(|(table, key)| child(parent, table, key, &mut columns));
        let children: Vec<_> = children.take(MOST_CHILDREN).collect();
        if !children.is_empty() {
            let stem = plain_name(&parent.name, 40);
            steps.push(format!(
                "- name: {}\n  nest:\n    parent: {}\n    key: {}\n    children:\n{}",
                unused(format!("nested-{stem}"), &mut names),
                quoted(&format!("raw.{}", parent.name)),
                list(&parent.primary_key),
                children.concat()
            ));
        }
        if steps.len() == MOST_STEPS {
            break;
        }
    }
    let lines: String = steps.concat().lines().map(|line| format!("    # {line}\n")).collect();
    match lines.is_empty() {
        true => lines,
        false => format!(
            "    ## The foreign keys suggest these steps. Uncomment those that you want.\n{lines}"
        ),
    }
}

/// A child's entry, if the foreign key is to the parent's primary key.
fn child(
    parent: &TableSurvey,
    table: &TableSurvey,
    link: &ForeignKey,
    columns: &mut HashSet<String>,
) -> Option<String> {
    let has_more_than_its_key = table.columns.len() > link.columns.len();
    if link.parent != parent.name
        || link.columns.len() != parent.primary_key.len()
        || !has_more_than_its_key
    {
        return None;
    }
    let own = |name| {
        link.parent_columns.iter().position(|other| other == name).map(|place| &link.columns[place])
    };
    let key = parent.primary_key.iter().map(own).collect::<Option<Vec<_>>>()?;
    let order: Vec<_> = table.primary_key.iter().filter(|name| !key.contains(name)).collect();
    let shape = match (&table.primary_key[..], &order[..]) {
        ([], _) => String::new(),
        (_, []) => ", one: true".into(),
        _ => format!(", orderBy: {}", list(order)),
    };
    Some(format!(
        "      - {{from: {}, as: {}, key: {}{shape}}}\n",
        quoted(&format!("raw.{}", table.name)),
        quoted(&unused(table.name.replace('.', "_"), columns)),
        list(key)
    ))
}

fn unused(mut name: String, taken: &mut HashSet<String>) -> String {
    let stem = name.len();
    for number in 2.. {
        if taken.insert(name.clone()) {
            break;
        }
        name.replace_range(stem.., &format!("_{number}"));
    }
    name
}

fn list<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    format!("[{}]", names.into_iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", "))
}
