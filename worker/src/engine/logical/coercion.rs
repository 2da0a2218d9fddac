//! Chooses a common type where the engine's own choice would change values.
//!
//! It makes a float that meets a decimal a `decimal(30,15)`, so `1e-20 > 0.0` would be false.

use std::sync::Arc;

use arrow_schema::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, JoinConstraint, not_impl_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, Operator, Union, cast, lit,
};

use super::rewrite;

/// The functions that give one of their arguments.
const CHOICES: [&str; 7] = ["coalesce", "nvl", "nvl2", "nullif", "greatest", "least", "make_array"];

/// Takes a plan before it is analysed.
pub(super) fn choose_types(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut has_changed = false;
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let node = match node {
            LogicalPlan::Union(union) => of_union(union)?,
            LogicalPlan::Join(join) if join.join_constraint == JoinConstraint::Using => {
                of_using(join)?
            }
            other => rewrite::expressions(other, of_operands)?,
        };
        // A new type reaches the nodes above too.
        has_changed |= node.transformed;
        if has_changed { node.data.recompute_schema().map(Transformed::yes) } else { Ok(node) }
    });
    Ok(rewritten?.data)
}

fn of_operands(mut expression: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    match &mut expression {
        Expr::InSubquery(InSubquery { expr, subquery, .. })
        | Expr::SetComparison(SetComparison { expr, subquery, .. }) => {
            let listed = subquery.subquery.schema().field(0).clone();
            let own = expr.get_type(schema).unwrap_or(DataType::Null);
            if own.is_decimal() && listed.data_type().is_floating() {
                **expr = cast(std::mem::take(expr), DataType::Float64);
            } else if own.is_floating() && listed.data_type().is_decimal() {
                let column = Expr::Column(subquery.subquery.schema().columns().remove(0));
                let doubles = LogicalPlanBuilder::from(subquery.subquery.clone());
                let doubles =
                    doubles.project([cast(column, DataType::Float64).alias("__double")])?;
                subquery.subquery = Arc::new(doubles.alias("__listed")?.build()?);
            }
            return Ok(Transformed::yes(expression));
        }
        // Partitions are found by sorting, in which -0.0 is not 0.0. Adding zero makes it so.
        Expr::WindowFunction(call) => {
            let is_float =
                |key: &&mut Expr| key.get_type(schema).is_ok_and(|own| own.is_floating());
            for key in call.params.partition_by.iter_mut().filter(is_float) {
                *key = std::mem::take(key) + lit(0.0);
            }
            return Ok(Transformed::yes(expression));
        }
        _ => {}
    }
    let is_difference = match &expression {
        Expr::BinaryExpr(binary) => binary.op == Operator::Minus,
        Expr::Between(_) | Expr::InList(_) | Expr::Case(_) => false,
        Expr::ScalarFunction(call) if CHOICES.contains(&call.name()) => false,
        _ => return Ok(Transformed::no(expression)),
    };
    let mut types = Vec::new();
    expression.apply_children(|operand| {
        types.push(operand.get_type(schema).unwrap_or(DataType::Null));
        Ok(TreeNodeRecursion::Continue)
    })?;
    let (applies, common): (fn(&DataType) -> bool, _) = if types.iter().any(DataType::is_floating) {
        (DataType::is_decimal, DataType::Float64)
    } else if is_difference {
        // Ranks are unsigned, and their difference may be negative.
        (DataType::is_unsigned_integer, DataType::Int64)
    } else {
        return Ok(Transformed::no(expression));
    };
    expression.map_children(|operand| {
        match operand.get_type(schema).is_ok_and(|own| applies(&own)) {
            true => Ok(Transformed::yes(cast(operand, common.clone()))),
            false => Ok(Transformed::no(operand)),
        }
    })
}

/// The keys of such a join must stay columns, so there is no room for a cast.
fn of_using(join: Join) -> Result<Transformed<LogicalPlan>> {
    for (left, right) in &join.on {
        let types = [left.get_type(join.left.schema())?, right.get_type(join.right.schema())?];
        if types.iter().any(DataType::is_floating) && types.iter().any(DataType::is_decimal) {
            return not_impl_err!("USING or NATURAL on a float and a decimal. Write ON");
        }
    }
    Ok(Transformed::no(LogicalPlan::Join(join)))
}

fn of_union(union: Union) -> Result<Transformed<LogicalPlan>> {
    let has_float = |place: usize| {
        union.inputs.iter().any(|input| input.schema().field(place).data_type().is_floating())
    };
    let field =
        |(place, own): (usize, &FieldRef)| match own.data_type().is_decimal() && has_float(place) {
            true => Arc::new(own.as_ref().clone().with_data_type(DataType::Float64)),
            false => own.clone(),
        };
    let input = |input: &Arc<LogicalPlan>| {
        let fields: Vec<_> = input.schema().fields().iter().enumerate().map(field).collect();
        rewrite::with_types(input.as_ref().clone(), &fields).map(Arc::new)
    };
    let inputs = union.inputs.iter().map(input).collect::<Result<Vec<_>>>()?;
    let is_same = inputs.iter().zip(&union.inputs).all(|(new, old)| new.schema() == old.schema());
    if is_same
        && inputs[0].schema().fields().iter().map(|f| f.data_type()).eq(union
            .schema
            .fields()
            .iter()
            .map(|f| f.data_type()))
    {
        return Ok(Transformed::no(LogicalPlan::Union(union)));
    }
    Ok(Transformed::yes(LogicalPlan::Union(Union::try_new_with_loose_types(inputs)?)))
}
