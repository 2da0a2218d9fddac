//! Which tables `dump.tables` chooses, and the settings of each.

use lakelift_crds::did_you_mean;
use lakelift_crds::report::Reason;
use lakelift_crds::task::TableRule;
use wildmatch::WildMatch;

use crate::Result;
use crate::source::{Kind, Listing, enclose};

#[derive(Default)]
pub(super) struct Selection<'a> {
    /// Each with the entries that fit it, those that name it in full first.
    pub(super) chosen: Vec<(Listing, Vec<&'a TableRule>)>,
    pub(super) skipped: Vec<Listing>,
    /// Tables that a pattern fits, but that the user may not read.
    pub(super) unreadable: Vec<String>,
}

pub(super) fn select(mut listings: Vec<Listing>, rules: &[TableRule]) -> Result<Selection<'_>> {
    listings.sort_by_key(Listing::shown);
    let everything = rules.iter().all(|rule| rule.skip);
    let matchers: Vec<_> = rules.iter().map(|rule| WildMatch::new(&rule.name)).collect();
    let mut used: Vec<bool> = rules.iter().map(|rule| rule.query.is_some()).collect();
    let mut selection = Selection::default();
    for listing in &listings {
        let names = [listing.shown(), listing.qualified()];
        let mut fitting = Vec::new();
        for (index, rule) in rules.iter().enumerate() {
            let in_full = names.contains(&rule.name);
            let by_pattern =
                || rule.is_pattern() && names.iter().any(|name| matchers[index].matches(name));
            if in_full || listing.kind == Kind::Table && by_pattern() {
                used[index] = true;
                fitting.push((!in_full, rule));
            }
        }
        fitting.sort_by_key(|(by_pattern, _)| *by_pattern);
        let named = fitting.first().filter(|(by_pattern, _)| !by_pattern).map(|(_, rule)| rule);
        // A query takes the place of a table of the same name.
        let skipped = match named {
            Some(rule) => rule.skip || rule.query.is_some(),
            None => fitting.iter().any(|(_, rule)| rule.skip),
        };
        if skipped {
            selection.skipped.push(listing.clone());
        } else if fitting.is_empty() && !(everything && listing.kind == Kind::Table) {
        } else if listing.readable {
            selection
                .chosen
                .push((listing.clone(), fitting.into_iter().map(|(_, rule)| rule).collect()));
        } else if named.is_some() {
            return Err(Reason::SourceRefused.because(format!(
                "the user may not read table `{}`. Grant it SELECT",
                listing.shown()
            )));
        } else {
            selection.unreadable.push(listing.shown());
        }
    }
    // A misspelt `skip` would copy a table that was meant to stay behind, so it counts too.
    let unused =
        rules.iter().zip(used).position(|(rule, used)| !(used || rule.skip && rule.is_pattern()));
    if let Some(index) = unused {
        let (name, names) =
            (&rules[index].name, listings.iter().map(Listing::shown).collect::<Vec<_>>());
        let elsewhere = listings.iter().find(|listing| listing.name == *name);
        let hint = match elsewhere {
            Some(listing) => format!("did you mean `{}`?", listing.shown()),
            None => did_you_mean(name, names.iter().map(String::as_str)),
        };
        return Err(Reason::SourceMismatch
            .because(format!("dump.tables[{index}]: the database has no table `{name}`; {hint}")));
    }
    Ok(selection)
}

/// One table's settings. Filters and excluded columns add up, and otherwise the first entry wins.
pub(super) fn merge(rules: &[&TableRule]) -> TableRule {
    let mut merged = TableRule::default();
    for rule in rules.iter().rev() {
        merged.filter = match (&rule.filter, merged.filter) {
            (Some(one), Some(other)) => Some(format!("{} AND {}", enclose(one), enclose(&other))),
            (one, other) => one.clone().or(other),
        };
        merged.exclude_columns.extend(rule.exclude_columns.iter().cloned());
        merged.column_types.extend(rule.column_types.clone());
        if !rule.split_by.is_empty() {
            merged.split_by.clone_from(&rule.split_by);
        }
        if rule.cursor.is_some() {
            (merged.cursor, merged.look_back) = (rule.cursor.clone(), rule.look_back);
        }
        if !rule.key.is_empty() {
            merged.key.clone_from(&rule.key);
        }
        merged.query = rule.query.clone().or(merged.query);
        merged.index_hint = rule.index_hint.clone().or(merged.index_hint);
        merged.allow_row_security |= rule.allow_row_security;
    }
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    fn database() -> Vec<Listing> {
        let table = |schema: &str, name: &str| Listing {
            schema: schema.into(),
            name: name.into(),
            in_default_schema: schema == "public",
            readable: name != "salaries",
            kind: if name == "totals" { Kind::Derived } else { Kind::Table },
            ..Listing::default()
        };
        let public = ["orders", "audit_a", "audit_b", "totals", "salaries"]
            .map(|name| table("public", name));
        [&public[..], &[table("sales", "leads")]].concat()
    }

    /// A name that starts with `!` is skipped.
    fn chosen(names: &[&str]) -> Result<Vec<String>, String> {
        let rule = |name: &&str| {
            let mut rule = TableRule::default();
            (rule.name, rule.skip) = (name.trim_start_matches('!').into(), name.starts_with('!'));
            rule
        };
        let rules: Vec<_> = names.iter().map(rule).collect();
        let selection = select(database(), &rules).map_err(|failure| failure.message)?;
        Ok(selection.chosen.iter().map(|(listing, _)| listing.shown()).collect())
    }

    #[test]
    fn by_default_every_readable_table_is_chosen_and_no_view() {
        assert_eq!(chosen(&[]).unwrap(), ["audit_a", "audit_b", "orders", "sales.leads"]);
    }

    #[test]
    fn a_list_that_only_skips_leaves_the_rest() {
        assert_eq!(chosen(&["!audit_*", "!nothing_*"]).unwrap(), ["orders", "sales.leads"]);
    }

    #[test]
    fn a_full_name_beats_a_pattern_and_reaches_a_view() {
        assert_eq!(
            chosen(&["!audit_*", "audit_b", "public.totals"]).unwrap(),
            ["audit_b", "totals"]
        );
        assert_eq!(chosen(&["public.*", "!audit_?"]).unwrap(), ["orders"]);
    }

    #[test]
    fn an_unknown_name_is_refused_with_the_nearest() {
        assert!(chosen(&["!ordres"]).unwrap_err().ends_with("`ordres`; did you mean `orders`?"));
        assert!(chosen(&["leads"]).unwrap_err().ends_with("did you mean `sales.leads`?"));
        assert!(chosen(&["salaries"]).unwrap_err().contains("may not read table `salaries`"));
    }
}
