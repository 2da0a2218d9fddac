//! Orders inner joins by size: the pair with the smallest result is joined first, again and again.
//!
//! Sizes are guesses, so the order that was written stays unless another looks far cheaper.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinConstraint, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::estimates::{distinct, rows};
use crate::engine::sizes::FILTER_KEEPS;

/// Some of the inputs, one bit for each.
type Set = u64;

#[derive(Debug)]
pub(super) struct BySize;

impl OptimizerRule for BySize {
    fn name(&self) -> &str {
        "join_order"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        plan.transform_down_with_subqueries(|node| {
            Ok(match Graph::of(&node).map(|graph| graph.cheaper()).transpose()?.flatten() {
                Some(joins) => {
                    let columns = node.schema().columns().into_iter().map(Expr::Column);
                    Transformed::yes(LogicalPlanBuilder::from(joins).project(columns)?.build()?)
                }
                None => Transformed::no(node),
            })
        })
    }
}

/// Inputs that inner joins tie together, and all the joins' conditions.
#[derive(Default)]
struct Graph {
    inputs: Vec<Input>,
    keys: Vec<(Expr, Expr)>,
    filters: Vec<Expr>,
    /// What each join has beneath it, in the order that was written.
    written: Vec<Set>,
    /// For two inputs, the share of their pairs of rows that match.
    edges: Vec<(Set, f64)>,
}

struct Input {
    plan: Arc<LogicalPlan>,
    rows: f64,
}

fn as_inner(plan: &LogicalPlan) -> Option<&Join> {
    let LogicalPlan::Join(join) = plan else { return None };
    let is_plain = join.join_type == JoinType::Inner
        && join.null_equality == NullEquality::NullEqualsNothing
        && !join.filter.as_ref().is_some_and(Expr::is_volatile);
    is_plain.then_some(join)
}

impl Graph {
    fn of(plan: &LogicalPlan) -> Option<Self> {
        let mut graph = Self::default();
        graph.add(as_inner(plan)?)?;
        for (left, right) in &graph.keys {
            let (Some(a), Some(b)) = (graph.input_of(left), graph.input_of(right)) else {
                continue;
            };
            let (pair, plans) = (1 << a | 1 << b, [a, b].map(|own| &*graph.inputs[own].plan));
            // However many columns it has, a key is at best unique in the smaller input.
            let most = rows(plans[0], 1.0).min(rows(plans[1], 1.0)).max(1.0);
            let known = distinct(plans[0], left).into_iter().chain(distinct(plans[1], right));
            let values = known.collect::<Vec<_>>();
            let values = if let [a, b] = values[..] { a.max(b).max(1.0) } else { most };
            match graph.edges.iter_mut().find(|(own, _)| *own == pair) {
                Some((_, share)) => *share = (*share / values).max(1.0 / most),
                None => graph.edges.push((pair, 1.0 / values.min(most))),
            }
        }
        (graph.inputs.len() > 2).then_some(graph)
    }

    fn add(&mut self, join: &Join) -> Option<Set> {
        let mut beneath = 0;
        for side in [&join.left, &join.right] {
            beneath |= match as_inner(side) {
                Some(join) => self.add(join)?,
                None => {
                    self.inputs.push(Input { plan: side.clone(), rows: rows(side, FILTER_KEEPS) });
                    Set::checked_shl(1, self.inputs.len() as u32 - 1)?
                }
            };
        }
        self.keys.extend(join.on.iter().cloned());
        self.filters.extend(join.filter.iter().flat_map(split_conjunction).cloned());
        self.written.push(beneath);
        Some(beneath)
    }

    /// The inputs that an expression reads.
    fn reads(&self, expression: &Expr) -> Set {
        let columns = expression.column_refs();
        let is_read = |input: &Input| columns.iter().any(|own| input.plan.schema().has_column(own));
        let read = self.inputs.iter().enumerate().filter(|(_, input)| is_read(input));
        read.map(|(place, _)| 1 << place).sum()
    }

    fn input_of(&self, key: &Expr) -> Option<usize> {
        Some(self.reads(key)).filter(|set| set.is_power_of_two()).map(|set| set.ilog2() as usize)
    }

    fn size(&self, set: Set) -> f64 {
        let inputs = self.inputs.iter().enumerate().filter(|(place, _)| set >> place & 1 == 1);
        let edges = self.edges.iter().filter(|(pair, _)| pair & set == *pair);
        let factors = inputs.map(|(_, input)| input.rows.max(1.0)).chain(edges.map(|edge| edge.1));
        factors.map(f64::ln).sum::<f64>().exp()
    }

    /// The joins in a new order, if that halves the rows that pass between them.
    fn cheaper(&self) -> Result<Option<LogicalPlan>> {
        let parts = self.inputs.iter().enumerate();
        let mut parts: Vec<(Set, _)> =
            parts.map(|(place, own)| (1 << place, own.plan.clone())).collect();
        let mut chosen = Vec::new();
        while parts.len() > 1 {
            let pairs = (0..parts.len()).flat_map(|b| (0..b).map(move |a| (a, b)));
            let tied = pairs.filter(|&(a, b)| {
                self.edges.iter().any(|(pair, _)| pair & parts[a].0 != 0 && pair & parts[b].0 != 0)
            });
            let sized = tied.map(|(a, b)| (self.size(parts[a].0 | parts[b].0), a, b));
            let Some((_, a, b)) = sized.min_by(|x, y| x.0.total_cmp(&y.0)) else { return Ok(None) };
            let right = parts.remove(b);
            parts[a] =
                (parts[a].0 | right.0, Arc::new(self.join(&parts[a], &right, parts.len() == 1)?));
            chosen.push(parts[a].0);
        }
        let cost =
            |joins: &[Set]| joins.iter().rev().skip(1).map(|&set| self.size(set)).sum::<f64>();
        let is_cheaper = 2.0 * cost(&chosen) < cost(&self.written);
        Ok(parts.pop().filter(|_| is_cheaper).map(|(_, plan)| Arc::unwrap_or_clone(plan)))
    }

    /// With each condition that can be tested here and nowhere beneath.
    fn join(
        &self,
        (left_set, left): &(Set, Arc<LogicalPlan>),
        (right_set, right): &(Set, Arc<LogicalPlan>),
        is_last: bool,
    ) -> Result<LogicalPlan> {
        let within = |reads: Set, set: Set| reads & !set == 0;
        let is_due = |reads: Set| {
            let was_due = |set: Set| !set.is_power_of_two() && within(reads, set);
            match reads {
                0 => is_last,
                _ => {
                    within(reads, left_set | right_set)
                        && !was_due(*left_set)
                        && !was_due(*right_set)
                }
            }
        };
        let due = self.filters.iter().filter(|filter| is_due(self.reads(filter)));
        let (mut on, mut filters) = (Vec::new(), due.cloned().collect::<Vec<_>>());
        for (a, b) in self.keys.iter().cloned() {
            match (self.reads(&a), self.reads(&b)) {
                (x, y) if !is_due(x | y) => {}
                (x, y) if within(x, *left_set) && within(y, *right_set) => on.push((a, b)),
                (x, y) if within(y, *left_set) && within(x, *right_set) => on.push((b, a)),
                _ => filters.push(a.eq(b)),
            }
        }
        let (kind, nulls) = (JoinType::Inner, NullEquality::NullEqualsNothing);
        let (left, right, filter) = (left.clone(), right.clone(), conjunction(filters));
        Join::try_new(left, right, on, filter, kind, JoinConstraint::On, nulls, false)
            .map(LogicalPlan::Join)
    }
}
