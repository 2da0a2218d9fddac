//! Chooses a common type where the engine's own choice would change values.
//!
//! It makes a float that meets a decimal a `decimal(30,15)`, so `1e-20 > 0.0` would be false.

use std::sync::Arc;

use arrow_schema::{DataType, FieldRef};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, Union, cast};

use super::rewrite;

/// The functions that give one of their arguments.
const CHOICES: [&str; 7] = ["coalesce", "nvl", "nvl2", "nullif", "greatest", "least", "make_array"];

/// Takes a plan before it is analysed.
pub(super) fn choose_types(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut has_changed = false;
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let node = match node {
            LogicalPlan::Union(union) => of_union(union)?,
            other => rewrite::expressions(other, of_operands)?,
        };
        // A new type reaches the nodes above too.
        has_changed |= node.transformed;
        if has_changed { node.data.recompute_schema().map(Transformed::yes) } else { Ok(node) }
    });
    Ok(rewritten?.data)
}

fn of_operands(expression: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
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
