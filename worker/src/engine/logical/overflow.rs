//! Makes sums and integer arithmetic fail where the engine's own would wrap around.

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ReturnFieldArgs,
    ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_expr_common::datum::apply;

use super::rewrite;

const SUMS: [&str; 2] = ["sum", "avg"];

/// Runs after type coercion, so both sides of an operator have one type.
#[derive(Debug)]
pub(super) struct NoWrapping;

impl AnalyzerRule for NoWrapping {
    fn name(&self) -> &str {
        "no_wrapping"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let rewritten = plan.transform_up_with_subqueries(|node| {
            let (before, is_summing) = (
                node.schema().clone(),
                matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)),
            );
            let node = rewrite::expressions(node, checked)?;
            match node.transformed && is_summing {
                true => node.map_data(|node| {
                    rewrite::with_types(node.recompute_schema()?, before.fields())
                }),
                false => Ok(node),
            }
        });
        Ok(rewritten?.data)
    }
}

fn checked(mut expression: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let integer = |operand: &Expr| operand.get_type(schema).ok().filter(DataType::is_integer);
    let call = |operator, operands: Vec<Expr>| Transformed::yes(function(operator).call(operands));
    let summed = match &mut expression {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::Plus | Operator::Minus | Operator::Multiply),
            right,
        }) if integer(left).is_some() && integer(left) == integer(right) => {
            return Ok(call(*op, vec![std::mem::take(left), std::mem::take(right)]));
        }
        Expr::Negative(operand) if integer(operand).is_some() => {
            return Ok(call(Operator::Minus, vec![std::mem::take(operand)]));
        }
        Expr::AggregateFunction(call) if SUMS.contains(&call.func.name()) => {
            call.params.args.first_mut()
        }
        Expr::WindowFunction(call) if SUMS.contains(&call.fun.name()) => {
            call.params.args.first_mut()
        }
        _ => None,
    };
    let Some(summed) = summed else { return Ok(Transformed::no(expression)) };
    // A sum is taken with room for any number of rows, and then cast back.
    let wider = match summed.get_type(schema) {
        Ok(DataType::Int64 | DataType::UInt64) => DataType::Decimal128(20, 0),
        Ok(DataType::Decimal128(precision @ 27.., scale)) => DataType::Decimal256(precision, scale),
        _ => return Ok(Transformed::no(expression)),
    };
    *summed = cast(std::mem::take(summed), wider);
    Ok(Transformed::yes(expression))
}

fn function(operator: Operator) -> ScalarUDF {
    Checked { operator, signature: Signature::variadic_any(Volatility::Immutable) }.into()
}

/// For an executor, to which a plan names them.
pub(in crate::engine) fn checked_functions() -> [Arc<ScalarUDF>; 3] {
    [Operator::Plus, Operator::Minus, Operator::Multiply].map(function).map(Arc::new)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    operator: Operator,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.operator {
            Operator::Plus => "add",
            Operator::Minus => "subtract",
            _ => "multiply",
        }
    }

    /// That of the operator, because the nodes above know the column by it.
    fn schema_name(&self, operands: &[Expr]) -> Result<String> {
        let names: Vec<_> =
            operands.iter().map(|operand| operand.schema_name().to_string()).collect();
        Ok(match &names[..] {
            [negated] => format!("(- {negated})"),
            _ => names.join(&format!(" {} ", self.operator)),
        })
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let nullable = args.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), args.arg_fields[0].data_type().clone(), nullable)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let kernel = match self.operator {
            Operator::Plus => numeric::add,
            Operator::Minus => numeric::sub,
            _ => numeric::mul,
        };
        match &call.args[..] {
            [left, right] => apply(left, right, kernel),
            negated => {
                let zero = ScalarValue::new_zero(&negated[0].data_type())?;
                apply(&ColumnarValue::Scalar(zero), &negated[0], kernel)
            }
        }
    }
}
