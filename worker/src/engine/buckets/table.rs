//! A bucket as a table of the engine's.

use std::sync::Arc;

use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use futures::StreamExt;

use super::Bucket;
use crate::engine::physical::{Plan, leaf, stream_of};

impl std::fmt::Debug for Bucket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "a bucket of {} rows", self.rows)
    }
}

#[async_trait]
impl TableProvider for Bucket {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        let columns =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let schema = Arc::new(self.schema.project(&columns)?);
        let (bucket, lanes) = (Arc::new(self.clone()), session.config().target_partitions());
        Ok(leaf(schema.clone(), self.rows, lanes, move |lane, context| {
            let chains = bucket.chains.iter().skip(lane).step_by(lanes).cloned().collect();
            let own = Bucket { schema: bucket.schema.clone(), chains, ..*bucket };
            let (rows, columns) =
                (own.stream(context.session_config().batch_size()), columns.clone());
            Ok(stream_of(schema.clone(), rows.map(move |batch| Ok(batch?.project(&columns)?))))
        }))
    }
}
