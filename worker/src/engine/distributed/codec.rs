//! Sends our own nodes to another executor. They go by name, because it has the
//! step and its inputs already.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{internal_datafusion_err, not_impl_err};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use serde::{Deserialize, Serialize};

use super::Shift;
use super::write::Write;
use crate::engine::carried;
use crate::engine::physical::Plan;
use crate::engine::scan::WholeFiles;
use crate::internal;

#[derive(Debug)]
pub(super) struct Codec(pub(super) Arc<Shift>);

#[derive(Serialize, Deserialize)]
enum Sent {
    Write,
    /// By their places: the table among the inputs, each partition's files, and the columns.
    WholeFiles {
        table: usize,
        groups: Vec<Vec<usize>>,
        columns: Vec<usize>,
    },
}

impl PhysicalExtensionCodec for Codec {
    fn try_encode(
        &self,
        node: Plan,
        sent: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let scan =
            node.downcast_ref::<DataSourceExec>().and_then(|own| own.data_source().downcast_ref());
        let form = match scan {
            Some(scan) => self
                .places_of(scan)
                .ok_or_else(|| internal_datafusion_err!("a scan has no table"))?,
            None if node.is::<Write>() => Sent::Write,
            None => return not_impl_err!("{} cannot be sent", node.name()),
        };
        serde_json::to_writer(sent, &form).map_err(|error| carried(internal(error)))
    }

    fn try_decode(
        &self,
        sent: &[u8],
        inputs: &[Plan],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let node = match serde_json::from_slice(sent).map_err(|error| carried(internal(error)))? {
            Sent::Write => inputs.first().map(|input| Write::above(input.clone(), self.0.clone())),
            Sent::WholeFiles { table, groups, columns } => {
                self.0.inputs.tables().nth(table).and_then(|table| table.scan_of(&groups, &columns))
            }
        };
        node.ok_or_else(|| internal_datafusion_err!("a plan names what this executor lacks"))
    }
}

impl Codec {
    fn places_of(&self, scan: &WholeFiles) -> Option<Sent> {
        let (place, table) =
            self.0.inputs.tables().enumerate().find(|(_, own)| own.is_read_by(scan))?;
        let files: HashMap<_, _> = table.locations().zip(0..).collect();
        let group = |group: &datafusion::datasource::physical_plan::FileGroup| {
            group.iter().map(|file| files.get(&file.object_meta.location).copied()).collect()
        };
        let all = datafusion::catalog::TableProvider::schema(&**table);
        let columns = scan.schema.fields().iter().map(|field| all.index_of(field.name()).ok());
        let (groups, columns) = (
            scan.groups.iter().map(group).collect::<Option<_>>()?,
            columns.collect::<Option<_>>()?,
        );
        Some(Sent::WholeFiles { table: place, groups, columns })
    }
}
