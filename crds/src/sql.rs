//! Finds the datasets that a step's SQL reads, and refuses all SQL but one query.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::ControlFlow;
use std::str::FromStr;

use sqlparser::ast::{Ident, ObjectName, Query, Statement, TableFactor, Visit, Visitor};
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, Tokenizer};

const MOST_BYTES: usize = 64 << 10;
/// Bounds the depth of `1 + 1 + ...`, which no limit on brackets does.
const MOST_TOKENS: usize = 10_000;
const MOST_DEPTH: usize = 50;

/// The end of the name under which a `nest` step's set-aside rows are published.
pub const LEFTOVER: &str = "_leftover";

/// `lines`, `raw.orders` or `orders_leftover.lines`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DatasetName {
    pub first: String,
    pub table: Option<String>,
}

impl DatasetName {
    /// The step that publishes it.
    pub fn step(&self) -> &str {
        self.first.strip_suffix(LEFTOVER).unwrap_or(&self.first)
    }
}

/// Outside SQL a name has no quotes, and all after its first dot is the table.
impl From<&str> for DatasetName {
    fn from(name: &str) -> Self {
        match name.split_once('.') {
            Some((first, table)) => Self { first: first.into(), table: Some(table.into()) },
            None => Self { first: name.into(), table: None },
        }
    }
}

impl fmt::Display for DatasetName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.first)?;
        self.table.iter().try_for_each(|table| write!(f, ".{table}"))
    }
}

/// One query that parses.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sql {
    pub text: String,
    pub reads: BTreeSet<DatasetName>,
}

impl FromStr for Sql {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > MOST_BYTES {
            return Err("the SQL is over 64 KiB; split it into steps".into());
        }
        let tokens = Tokenizer::new(&GenericDialect, text)
            .tokenize_with_location()
            .map_err(|error| error.to_string())?;
        if tokens.iter().filter(|token| !matches!(token.token, Token::Whitespace(_))).count()
            > MOST_TOKENS
        {
            return Err(format!(
                "the SQL has over {MOST_TOKENS} words and signs; split it into steps"
            ));
        }
        let parser = Parser::new(&GenericDialect).with_recursion_limit(MOST_DEPTH);
        let statements = parser
            .with_tokens_with_locations(tokens)
            .parse_statements()
            .map_err(|error| error.to_string())?;
        let [Statement::Query(query)] = &statements[..] else {
            return Err("write one SELECT. SQL cannot create, change or copy anything".into());
        };
        let mut reads = Reads::default();
        match query.visit(&mut reads) {
            ControlFlow::Break(fault) => Err(fault),
            ControlFlow::Continue(()) => Ok(Self { text: text.into(), reads: reads.found }),
        }
    }
}

/// Refuses all but one expression that reads no dataset.
pub(crate) fn check_condition(text: &str) -> Result<(), String> {
    let query: Sql = format!("SELECT 1 WHERE {text}").parse()?;
    let parsed = Parser::new(&GenericDialect).try_with_sql(text).and_then(|mut parser| {
        parser.parse_expr()?;
        parser.expect_token(&Token::EOF)
    });
    parsed.map_err(|error| error.to_string())?;
    match query.reads.is_empty() {
        true => Ok(()),
        false => Err("it can read only the row's own columns; join in the step's sql".into()),
    }
}

#[derive(Default)]
struct Reads {
    found: BTreeSet<DatasetName>,
    /// For each query that the visit is inside, the names that its `WITH` gives.
    scopes: Vec<Vec<Defined>>,
}

struct Defined {
    name: String,
    /// The address of the query that defines it, until the visit has passed that.
    until: Option<usize>,
}

impl Visitor for Reads {
    type Break = String;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<String> {
        let defined = query.with.iter().flat_map(|with| {
            with.cte_tables.iter().map(|table| Defined {
                name: folded(&table.alias.name),
                until: (!with.recursive).then(|| std::ptr::from_ref(&*table.query).addr()),
            })
        });
        self.scopes.push(defined.collect());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &Query) -> ControlFlow<String> {
        self.scopes.pop();
        for defined in self.scopes.last_mut().into_iter().flatten() {
            defined.until.take_if(|address| *address == std::ptr::from_ref(query).addr());
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<String> {
        if let TableFactor::Table { sample: Some(_), .. }
        | TableFactor::Derived { sample: Some(_), .. } = factor
        {
            return ControlFlow::Break(
                "there is no TABLESAMPLE; write `WHERE random() < 0.01`".into(),
            );
        }
        let TableFactor::Table { name: name @ ObjectName(parts), args: None, .. } = factor else {
            return ControlFlow::Continue(());
        };
        let is_defined = |name: &String| {
            self.scopes.iter().flatten().any(|d| d.until.is_none() && d.name == *name)
        };
        match &parts.iter().filter_map(|part| part.as_ident().map(folded)).collect::<Vec<_>>()[..] {
            [first] if is_defined(first) => {}
            [first] => drop(self.found.insert(DatasetName { first: first.clone(), table: None })),
            [first, table] => drop(
                self.found.insert(DatasetName { first: first.clone(), table: Some(table.clone()) }),
            ),
            _ => {
                return ControlFlow::Break(format!(
                    "`{name}` has too many parts; write a table of another schema as step.\"schema.table\""
                ));
            }
        }
        ControlFlow::Continue(())
    }
}

/// A name means its lower case, unless it is quoted.
fn folded(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_ascii_lowercase() }
}

#[cfg(test)]
mod tests {
    use super::Sql;

    fn reads(sql: &str) -> Vec<String> {
        sql.parse::<Sql>().unwrap().reads.iter().map(ToString::to_string).collect()
    }

    #[test]
    fn every_table_is_found_wherever_it_stands() {
        let sql = r#"SELECT (SELECT 1 FROM A) FROM raw."Orders", generate_series(1, 2) WHERE x IN (SELECT y FROM b)"#;
        assert_eq!(reads(sql), ["a", "b", "raw.Orders"]);
    }

    #[test]
    fn a_with_hides_a_dataset_only_after_it_and_inside_its_query() {
        assert_eq!(
            reads("WITH a AS (SELECT * FROM a), b AS (SELECT * FROM a) SELECT * FROM b"),
            ["a"]
        );
        assert_eq!(reads("SELECT * FROM (WITH a AS (SELECT 1) SELECT * FROM a) x, a"), ["a"]);
        assert!(
            reads("WITH RECURSIVE a AS (SELECT 1 UNION SELECT * FROM a) SELECT * FROM a")
                .is_empty()
        );
    }

    #[test]
    fn anything_but_one_query_of_a_sane_size_is_refused() {
        let deep = format!("SELECT {}1{}", "(".repeat(99), ")".repeat(99));
        for (sql, words) in [
            ("COPY a TO 'x'", "write one SELECT"),
            ("SELECT 1; SELECT 2", "write one SELECT"),
            ("SELECT 1,\n) FROM a", "Line: 2"),
            (&deep, "recursion limit"),
            (&format!("SELECT 1{}", "+1".repeat(5000)), "over 10000"),
        ] {
            assert!(sql.parse::<Sql>().unwrap_err().contains(words), "{words}");
        }
        assert!(reads(&format!("SELECT 1{}", "+1".repeat(4990))).is_empty());
    }
}
