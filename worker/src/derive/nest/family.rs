//! A `nest`'s inputs, checked against each other.

use std::sync::Arc;

use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datafusion::logical_expr::type_coercion::binary::binary_numeric_coercion;
use datafusion::prelude::DataFrame;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task::Nest;

use super::child::Shape;
use super::keys::Keys;
use crate::Result;
use crate::derive::Derive;
use crate::engine::{Engine, column, ordering};

pub(in crate::derive) struct Family {
    /// The parent and then the children.
    pub(super) members: Vec<Member>,
    /// One for each child.
    pub(super) shapes: Vec<Arc<Shape>>,
    /// That of the records.
    pub(in crate::derive) schema: SchemaRef,
}

pub(super) struct Member {
    pub(super) frame: DataFrame,
    pub(super) keys: Arc<Keys>,
    /// The key and then `orderBy`.
    pub(super) order: Keys,
    /// Guesses.
    pub(super) rows: u64,
    pub(super) row_bytes: u64,
}

impl Family {
    pub(in crate::derive) fn frames(&self) -> Vec<DataFrame> {
        self.members.iter().map(|member| member.frame.clone()).collect()
    }
}

impl Derive<'_> {
    pub(in crate::derive) async fn family(&self, nest: &Nest, engine: &Engine) -> Result<Family> {
        let places = |frame: &DataFrame, names: &[String], field: &str| {
            let places = names.iter().map(|name| column(frame.schema().inner(), name, field));
            places.collect::<Result<Vec<_>>>()
        };
        let parent = engine.dataset(&nest.parent).await?;
        let mut fields = parent.schema().fields().to_vec();
        let key = places(&parent, &nest.key, "nest.key")?;
        let mut types: Vec<_> =
            key.iter().map(|&place| fields[place].data_type().clone()).collect();
        let (mut inputs, mut shapes) = (vec![(&nest.parent, parent, key, Vec::new())], Vec::new());
        for (index, child) in nest.children.iter().enumerate() {
            let field = |name: &str| format!("nest.children[{index}].{name}");
            let frame = engine.dataset(&child.from).await?;
            let schema = frame.schema().inner().clone();
            let key = places(&frame, &child.key, &field("key"))?;
            let order = ordering(&schema, &child.order_by, &field("orderBy"))?;
            let shape = Shape::new(child, &schema).map_err(|fault| wrong(&field("from"), fault))?;
            if fields.iter().any(|field| *field.name() == child.name) {
                let fault = format!(
                    "the parent has a column `{}` already. Choose another name",
                    child.name
                );
                return Err(wrong(&field("as"), &fault));
            }
            for ((common, name), &place) in types.iter_mut().zip(&nest.key).zip(&key) {
                let own = schema.field(place).data_type();
                *common = common_type(common, own).ok_or_else(|| {
                    wrong("nest.key", &format!("`{name}` is of type {common}, and a child's key of type {own}. Cast one in a sql step"))
                })?;
            }
            fields.push(Arc::new(Field::new(&child.name, shape.column_type(), true)));
            shapes.push(Arc::new(shape));
            inputs.push((&child.from, frame, key, order));
        }
        let mut members = Vec::new();
        for (name, frame, key, order) in inputs {
            let unsortable = |error| wrong("nest", &format!("{name} cannot be sorted: {error}"));
            let (schema, keys) =
                (frame.schema().inner(), Keys::new(&key, &types).map_err(unsortable)?);
            members.push(Member {
                order: keys.then(&order, schema).map_err(unsortable)?,
                keys: Arc::new(keys),
                rows: self.inputs.rows(name),
                row_bytes: engine.widths.of(schema),
                frame,
            });
        }
        Ok(Family { members, shapes, schema: Arc::new(Schema::new(fields)) })
    }
}

/// A type in which two keys compare with nothing lost.
fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    let is_exact = |data_type: &DataType| data_type.is_numeric() && !data_type.is_floating();
    if a == b {
        Some(a.clone())
    } else {
        binary_numeric_coercion(a, b).filter(|common| [a, b, common].into_iter().all(is_exact))
    }
}

fn wrong(field: &str, fault: &str) -> Failure {
    Reason::QueryFailed.because(format!("{field}: {fault}"))
}
