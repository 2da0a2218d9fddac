//! Finds whether a query can be answered bucket by bucket: whether rows with different values of
//! some key never meet in it.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder};

use super::estimates::{distinct, scanned_bytes};
use super::rewrite::{has, has_subquery, is_repeatable};
use crate::engine::buckets::Bucket;
use crate::engine::sizes::Widths;
use crate::engine::table::DatasetTable;

/// A key with fewer values than this for each bucket would fill them unevenly.
const LEAST_VALUES: f64 = 16.0;

/// A part of a plan that reads one table row by row, and of whose rows each bucket gets some.
#[derive(Clone, Debug)]
pub(crate) struct Leaf {
    pub(crate) plan: LogicalPlan,
    /// The column by whose hash rows are dealt. With none, any share of the table's files will do.
    pub(crate) key: Option<usize>,
    /// Which input to take at each node, from the leaf up to the root.
    path: Vec<usize>,
}

pub(in crate::engine) struct Cutter<'a> {
    pub(in crate::engine) widths: &'a Widths,
    pub(in crate::engine) buckets: usize,
    /// An input of at most this size is read whole for every bucket.
    pub(in crate::engine) small_bytes: u64,
}

impl Cutter<'_> {
    /// Takes an optimised plan. The error says what stands in the way.
    pub(in crate::engine) fn leaves(
        &self,
        plan: &LogicalPlan,
        key: Option<usize>,
    ) -> Result<Vec<Leaf>, &'static str> {
        const OTHER_KEYS: &str =
            "its joins, groups and windows share no key column with many values";
        if plan.expressions().iter().any(has_subquery) {
            return Err("a scalar subquery needs all rows");
        }
        if is_row_by_row(plan) {
            return Ok(vec![Leaf { plan: plan.clone(), key, path: Vec::new() }]);
        }
        let by_one_of = |keys: Vec<&Expr>| {
            let inputs = plan.inputs();
            let keys = keys.into_iter().filter(|own| self.is_varied(inputs[0], own));
            let mut places = keys.filter_map(|own| place_of(own, inputs[0]));
            places.find_map(|place| self.under(plan, 0, Some(place)).ok()).ok_or(OTHER_KEYS)
        };
        match plan {
            LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => self.under(plan, 0, key),
            LogicalPlan::Unnest(_) if key.is_none() => self.under(plan, 0, None),
            LogicalPlan::Projection(own) => match key {
                Some(key) => self.under(
                    plan,
                    0,
                    Some(place_of(&own.expr[key], &own.input).ok_or(OTHER_KEYS)?),
                ),
                None => self.under(plan, 0, None),
            },
            LogicalPlan::Union(own) => {
                let inputs = (0..own.inputs.len()).map(|input| self.under(plan, input, key));
                Ok(inputs.collect::<Result<Vec<_>, _>>()?.concat())
            }
            LogicalPlan::Aggregate(own) if own.group_expr.is_empty() => Err("it ends in one total"),
            LogicalPlan::Aggregate(own) => {
                let groups = own.group_expr.iter().enumerate();
                by_one_of(
                    groups
                        .filter(|(place, _)| key.is_none_or(|key| key == *place))
                        .map(|(_, own)| own)
                        .collect(),
                )
            }
            LogicalPlan::Window(own) => {
                let columns: Vec<_> =
                    own.input.schema().columns().into_iter().map(Expr::Column).collect();
                let parts = |column: &Expr, call: &Expr| matches!(call.clone().unalias(), Expr::WindowFunction(call) if call.params.partition_by.contains(column));
                let columns = columns.iter().enumerate().filter(|(place, column)| {
                    key.is_none_or(|key| key == *place)
                        && own.window_expr.iter().all(|call| parts(column, call))
                });
                by_one_of(columns.map(|(_, column)| column).collect())
            }
            LogicalPlan::Join(join) => self.of_join(plan, join, key).ok_or(OTHER_KEYS),
            LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => Err("it has ORDER BY or LIMIT"),
            _ => Err("it has a part that needs all rows"),
        }
    }

    fn under(
        &self,
        plan: &LogicalPlan,
        input: usize,
        key: Option<usize>,
    ) -> Result<Vec<Leaf>, &'static str> {
        let mut leaves = self.leaves(plan.inputs()[input], key)?;
        leaves.iter_mut().for_each(|leaf| leaf.path.push(input));
        Ok(leaves)
    }

    fn is_varied(&self, plan: &LogicalPlan, key: &Expr) -> bool {
        distinct(plan, key).is_none_or(|values| values >= LEAST_VALUES * self.buckets as f64)
    }

    fn of_join(&self, plan: &LogicalPlan, join: &Join, key: Option<usize>) -> Option<Vec<Leaf>> {
        use JoinType::*;
        // The sides whose every row in the result is a row of theirs, and never NULLs for a lack of one.
        let whole: &[usize] = match join.join_type {
            Inner => &[0, 1],
            Left | LeftSemi | LeftAnti | LeftMark => &[0],
            Right | RightSemi | RightAnti | RightMark => &[1],
            Full => &[],
        };
        let sides = [&*join.left, &*join.right];
        let key = key.map(|key| Column::from(plan.schema().qualified_field(key)));
        // The key's place in a side, if it may come from that side.
        let within = |side: usize| match &key {
            Some(key) => sides[side].schema().maybe_index_of_column(key).map(Some),
            None => Some(None),
        };
        let is_small = |side: &LogicalPlan| {
            scanned_bytes(side, self.widths) <= self.small_bytes
                && is_repeatable(side)
                && !breaks_ties(side)
        };
        let mut large = whole.iter().filter(|&&side| is_small(sides[1 - side]));
        if let Some(leaves) = large.find_map(|&side| self.under(plan, side, within(side)?).ok()) {
            return Some(leaves);
        }
        join.on.iter().filter(|_| !join.null_aware).find_map(|(left, right)| {
            let places = [place_of(left, sides[0])?, place_of(right, sides[1])?];
            let data_type = |side: usize| sides[side].schema().field(places[side]).data_type();
            let is_the_key =
                key.is_none() || whole.iter().any(|&side| within(side) == Some(Some(places[side])));
            let is_varied = self.is_varied(sides[0], left) || self.is_varied(sides[1], right);
            (is_the_key && is_varied && data_type(0) == data_type(1)).then_some(())?;
            Some(
                [
                    self.under(plan, 0, Some(places[0])).ok()?,
                    self.under(plan, 1, Some(places[1])).ok()?,
                ]
                .concat(),
            )
        })
    }
}

fn is_row_by_row(plan: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    match plan {
        // The rows of a table function cannot be shared out.
        TableScan(scan) => {
            scan.fetch.is_none()
                && source_as_provider(&scan.source).is_ok_and(|own| own.is::<DatasetTable>())
        }
        Filter(_) | Projection(_) | SubqueryAlias(_) => {
            !plan.expressions().iter().any(has_subquery) && is_row_by_row(plan.inputs()[0])
        }
        _ => false,
    }
}

/// Whether a plan may choose among equal rows, and so choose otherwise for another bucket.
fn breaks_ties(plan: &LogicalPlan) -> bool {
    const ORDERLESS: [&str; 3] = ["count", "min", "max"];
    let chooses = |node: &LogicalPlan| match node {
        LogicalPlan::Sort(sort) => Ok(sort.fetch.is_some()),
        LogicalPlan::TableScan(scan) => Ok(scan.fetch.is_some()),
        _ => Ok(false),
    };
    plan.exists(chooses).unwrap_or(true)
        || has(plan, |part| match part {
            Expr::AggregateFunction(call) => !ORDERLESS.contains(&call.func.name()),
            other => matches!(other, Expr::WindowFunction(_)),
        })
}

fn place_of(expression: &Expr, input: &LogicalPlan) -> Option<usize> {
    input.schema().maybe_index_of_column(expression.clone().unalias().try_as_col()?)
}

impl Leaf {
    /// A plan with this leaf's columns and a bucket's rows.
    pub(crate) fn reading(&self, bucket: Bucket) -> Result<LogicalPlan> {
        let rows = LogicalPlanBuilder::scan("bucket", provider_as_source(Arc::new(bucket)), None)?;
        let columns = rows.schema().columns().into_iter().zip(self.plan.schema().columns());
        let columns =
            columns.map(|(own, name)| Expr::Column(own).alias_qualified(name.relation, name.name));
        let columns: Vec<_> = columns.collect();
        rows.project(columns)?.build()
    }

    /// The whole plan, with another in this leaf's place.
    pub(crate) fn replaced(&self, root: LogicalPlan, other: LogicalPlan) -> Result<LogicalPlan> {
        fn at(plan: LogicalPlan, path: &[usize], other: &LogicalPlan) -> Result<LogicalPlan> {
            let Some((&input, path)) = path.split_last() else { return Ok(other.clone()) };
            let mut places = 0..;
            let replaced = plan.map_children(|child| match places.next() == Some(input) {
                true => at(child, path, other).map(Transformed::yes),
                false => Ok(Transformed::no(child)),
            });
            Ok(replaced?.data)
        }
        at(root, &self.path, &other)
    }
}
