//! A `nest`'s inputs, checked against each other.

use std::sync::Arc;

use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::type_coercion::binary::binary_numeric_coercion;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task::{Child, Nest};

use super::child::Shape;
use super::keys::Keys;
use crate::Result;
use crate::derive::{Derive, Destination};
use crate::engine::{Engine, column, ordering};
use crate::output::{DatasetWriter, Target};
use crate::storage::folder_name;
use crate::table::schema::shown;

pub(in crate::derive) struct Family {
    /// The parent and then the children.
    pub(super) members: Vec<Member>,
    /// One for each child.
    pub(super) shapes: Vec<Arc<Shape>>,
    /// That of the records.
    pub(in crate::derive) schema: SchemaRef,
}

pub(super) struct Member {
    pub(super) plan: LogicalPlan,
    pub(super) keys: Arc<Keys>,
    /// The key and then `orderBy`.
    pub(super) order: Keys,
    /// Guesses.
    pub(super) rows: u64,
    pub(super) row_bytes: u64,
}

impl Family {
    pub(in crate::derive) fn plans(&self) -> impl Iterator<Item = &LogicalPlan> {
        self.members.iter().map(|member| &member.plan)
    }

    /// A guess for each input.
    pub(in crate::derive) fn bytes(&self) -> impl Iterator<Item = u64> {
        self.members.iter().map(|member| member.rows.saturating_mul(member.row_bytes))
    }

    pub(in crate::derive) fn rows(&self) -> u64 {
        self.members.iter().map(|member| member.rows).sum()
    }

    /// The name and the columns of each dataset of rows that are set aside.
    pub(in crate::derive) fn leftovers<'a>(
        &'a self,
        nest: &'a Nest,
    ) -> impl Iterator<Item = (&'a str, &'a Schema)> {
        let children = nest.children.iter().zip(&self.shapes);
        let keeping = children.filter(|(child, _)| child.keeps_leftovers());
        keeping.map(|(child, shape)| (&*child.name, &*shape.leftover))
    }

    /// One for each child, if it keeps any.
    pub(in crate::derive) fn leftover_writers(
        &self,
        nest: &Nest,
        to: &Destination,
    ) -> Result<Vec<Option<DatasetWriter>>> {
        // All the leftovers together get as much memory as one lane's records.
        let (share, whole) = (nest.children.len() as u64, &to.target);
        let (memory, group_bytes) = (whole.memory / share, (whole.group_bytes / share).max(1));
        let writer = |child: &Child, shape: &Shape| {
            let folder = format!("{}/{}", to.leftovers, folder_name(&[&child.name]));
            let target = Target { memory, group_bytes, records: None, ..whole.clone() };
            Ok(DatasetWriter::new(target, child.name.clone(), folder, &shape.leftover, &[])?
                .set_aside())
        };
        let children = nest.children.iter().zip(&self.shapes);
        children
            .map(|(child, shape)| child.keeps_leftovers().then(|| writer(child, shape)).transpose())
            .collect()
    }
}

impl Derive<'_> {
    pub(in crate::derive) async fn family(&self, nest: &Nest, engine: &Engine) -> Result<Family> {
        let places = |plan: &LogicalPlan, names: &[String], field: &str| {
            let places = names.iter().map(|name| column(plan.schema().inner(), name, field));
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
            let plan = engine.dataset(&child.from).await?;
            let schema = plan.schema().inner().clone();
            let key = places(&plan, &child.key, &field("key"))?;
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
                    let (common, own) = (shown(common), shown(own));
                    wrong("nest.key", &format!("`{name}` is of type {common}, and a child's key of type {own}. Cast one in a sql step, and floats to decimals"))
                })?;
            }
            fields.push(Arc::new(Field::new(&child.name, shape.column_type(), true)));
            shapes.push(Arc::new(shape));
            inputs.push((&child.from, plan, key, order));
        }
        let mut members = Vec::new();
        for (name, plan, key, order) in inputs {
            let unsortable = |error| wrong("nest", &format!("{name} cannot be sorted: {error}"));
            let (schema, keys) =
                (plan.schema().inner(), Keys::new(&key, &types).map_err(unsortable)?);
            members.push(Member {
                order: keys.then(&order, schema).map_err(unsortable)?,
                keys: Arc::new(keys),
                rows: self.inputs.rows(name),
                row_bytes: engine.widths.of(schema),
                plan,
            });
        }
        Ok(Family { members, shapes, schema: Arc::new(Schema::new(fields)) })
    }
}

/// A type in which two keys compare with nothing lost. Floats have two zeros and many NaNs.
fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    let whole_digits = |data_type: &DataType| match *data_type {
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
            Some(i16::from(precision) - i16::from(scale))
        }
        DataType::Int64 | DataType::UInt64 => Some(19),
        _ => None,
    };
    let holds = |common: &DataType| {
        [a, b].into_iter().all(|own| own.is_numeric() && whole_digits(own) <= whole_digits(common))
    };
    let common = if a == b { Some(a.clone()) } else { binary_numeric_coercion(a, b).filter(holds) };
    common.filter(|common| ![a, b, common].into_iter().any(DataType::is_floating))
}

fn wrong(field: &str, fault: &str) -> Failure {
    Reason::QueryFailed.because(format!("{field}: {fault}"))
}
