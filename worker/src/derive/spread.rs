//! A driver's side of a `sql` or `nest` step on executors.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::Progress;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::cut::{Coverage, Cut, Sharing, fingerprint};
use super::helper::{Part, Turnout};
use super::nest::{Family, bounds_among};
use super::{Derive, Planned};
use crate::engine::buckets::StoredBuckets;
use crate::engine::{Engine, Form, Share};
use crate::figures::totals;
use crate::fleet::{Work, after_setback};
use crate::ledger::{Ledger, Names, Position, Unit};
use crate::step::enter;
use crate::{Fleet, Meter, Result, internal};

struct Driver<'a> {
    fleet: &'a Fleet,
    names: Names,
    meter: &'a Meter,
    input: String,
    position: Position,
}

/// What the ledger has of a cut.
#[derive(Default)]
struct Done {
    cut: Option<Cut>,
    /// By input and share.
    shares: BTreeMap<(usize, usize), StoredBuckets>,
    /// The cut's units of which every dataset is there.
    results: HashSet<usize>,
    is_complete: bool,
}

impl Derive<'_> {
    /// Enters units as they end, and gives those that it has not entered.
    pub(super) async fn spread(
        &self,
        fleet: &Fleet,
        ledger: &mut Ledger,
        engine: &Engine,
        planned: &Planned<'_>,
    ) -> Result<Vec<Unit>> {
        let meter = &self.context.meter;
        let driver = Driver {
            fleet,
            names: ledger.names(),
            meter,
            input: self.reading(),
            position: self.inputs.since.clone(),
        };
        let done = self.resume(ledger, engine, planned).await?;
        let cut = match (&done.cut, self.sharing(engine, planned, fleet.most())) {
            _ if done.is_complete => None,
            (Some(cut), _) => Some(cut.clone()),
            (None, Sharing::Whole { bytes, .. }) => {
                let work = async |form| driver.query(form, bytes, self.least_task_bytes()).await;
                return ledger.while_claimed(Form::first_that_fits(&self.inputs, work)).await;
            }
            (None, Sharing::Cut { units, inputs }) => {
                let cut =
                    ledger.while_claimed(driver.new_cut(engine, planned, units, &inputs)).await?;
                ledger.finish(vec![driver.note(Coverage::Cut(cut.clone()))]).await?;
                Some(cut)
            }
        };
        if let Some(cut) = cut {
            let dealt = driver.finish(Arc::new(cut), done, ledger).await?;
            let placed = totals(ledger.state.pending_units()).rows_read as u64;
            if matches!(planned, Planned::Nest(..)) && dealt != placed {
                return Err(internal(format!(
                    "{dealt} rows were read, but {placed} are accounted for"
                )));
            }
        }
        ledger
            .keep_only(|unit| matches!(Coverage::of(unit), Some(Coverage::Result { .. })))
            .await?;
        Ok(Vec::new())
    }

    /// Forgets what earlier runs finished and this one cannot use.
    async fn resume(
        &self,
        ledger: &mut Ledger,
        engine: &Engine,
        planned: &Planned<'_>,
    ) -> Result<Done> {
        let present = self.storage.list(&crate::ledger::buckets_folder(&self.task.name)).await?;
        let present: HashSet<_> = present.into_iter().map(|(path, _)| path).collect();
        let (mut done, mut datasets_seen) = (Done::default(), BTreeMap::<usize, usize>::new());
        for coverage in ledger.state.pending_units().iter().filter_map(Coverage::of) {
            match coverage {
                Coverage::Cut(cut)
                    if cut.fingerprint
                        == fingerprint(&self.reading(), engine, planned, cut.units) =>
                {
                    done.cut = Some(cut)
                }
                Coverage::Share { input, index, buckets }
                    if done.cut.is_some() && present.contains(&buckets.path) =>
                {
                    done.shares.insert((input, index), buckets);
                }
                Coverage::Result { index, units, datasets } => {
                    let seen = datasets_seen.entry(index).or_default();
                    *seen += 1;
                    done.results.extend((*seen == datasets).then_some(index));
                    done.is_complete = done.results.len() == units;
                }
                _ => {}
            }
        }
        if done.cut.is_none() && !done.is_complete {
            done.results.clear();
        }
        let is_of_use = |unit: &Unit| match Coverage::of(unit) {
            Some(Coverage::Cut(_)) => done.cut.is_some(),
            Some(Coverage::Share { input, index, buckets }) => {
                done.shares.get(&(input, index)) == Some(&buckets)
            }
            Some(Coverage::Result { index, .. }) => done.results.contains(&index),
            None => false,
        };
        ledger.keep_only(is_of_use).await?;
        ledger.sweep_buckets(&done.shares.values().map(|buckets| &*buckets.path).collect()).await;
        let kept = totals(ledger.state.pending_units());
        let mut progress = Progress { rows_reused: kept.rows_read, ..kept };
        if let Planned::Nest(_, family) = planned {
            progress.rows_read = done.shares.values().map(|buckets| buckets.rows as i64).sum();
            progress.rows_estimated = family.rows() as i64;
        }
        self.context.meter.update(|own| *own = progress);
        Ok(done)
    }
}

impl Driver<'_> {
    fn work(&self, part: Part) -> Work {
        Work::Derive { input: self.input.clone(), position: self.position.clone(), part }
    }

    /// A unit with no files, which only the ledger sees.
    fn note(&self, coverage: Coverage) -> Unit {
        coverage.on(Unit { id: self.names.unit(), ..Unit::default() })
    }

    /// Has a part done for each key, side by side, and gives the results as they come.
    fn each<K: Copy, R: DeserializeOwned>(
        &self,
        keys: Vec<K>,
        part: impl Fn(K) -> Part,
    ) -> impl futures::Stream<Item = Result<(K, R)>> {
        let mut left = keys.len();
        self.fleet.demand(left);
        let perform = move |key| {
            let done = self.fleet.perform(self.work(part(key)), &self.names, self.meter);
            async move { Ok((key, done.await?)) }
        };
        futures::stream::iter(keys).map(perform).buffer_unordered(self.fleet.most()).inspect(
            move |_| {
                left -= 1;
                self.fleet.demand(left);
            },
        )
    }

    async fn new_cut(
        &self,
        engine: &Engine,
        planned: &Planned<'_>,
        mut units: usize,
        inputs: &[Option<u64>],
    ) -> Result<Cut> {
        let total: u64 = inputs.iter().flatten().sum();
        let share_bytes = total.div_ceil(units as u64).max(1);
        let shares = inputs
            .iter()
            .map(|bytes| bytes.map_or(0, |bytes| bytes.div_ceil(share_bytes).max(1) as usize));
        let (shares, mut bounds) = (shares.collect::<Vec<_>>(), None);
        if let Planned::Nest(_, family) = planned {
            let found = self.bounds(family, family.range_count(engine).max(units), &shares).await?;
            units = units.min(found.len() + 1);
            bounds = Some(found);
        }
        Ok(Cut {
            fingerprint: fingerprint(&self.input, engine, planned, units),
            units,
            shares,
            bounds,
        })
    }

    async fn bounds(
        &self,
        family: &Family,
        count: usize,
        shares: &[usize],
    ) -> Result<Vec<Box<[u8]>>> {
        let all: Vec<_> = every_share(shares).filter(|_| count > 1).collect();
        self.fleet.muster(all.len()).await;
        let draw = |(input, share)| Part::Draw { input, share, gap: family.gap(input, count) };
        Ok(bounds_among(
            self.each(all, draw).map_ok(|(_, keys): (_, Vec<_>)| keys).try_concat().await?,
            count,
        ))
    }

    /// Does the shares and then the units that are left, and gives the rows that were dealt.
    async fn finish(&self, cut: Arc<Cut>, mut done: Done, ledger: &mut Ledger) -> Result<u64> {
        let units: Vec<_> = (0..cut.units).filter(|index| !done.results.contains(index)).collect();
        let shares = every_share(&cut.shares)
            .filter(|(input, share)| !done.shares.contains_key(&(*input, share.index)));
        let shares: Vec<_> = shares.collect();
        let muster = async {
            self.fleet.muster(shares.len().max(units.len())).await;
            Ok(())
        };
        ledger.while_claimed(muster).await?;

        let dealt =
            self.each(shares, |(input, share)| Part::Deal { cut: cut.clone(), input, share });
        let mut dealt = std::pin::pin!(dealt);
        while let Some(((input, Share { index, .. }), buckets)) =
            ledger.while_claimed(dealt.try_next()).await?
        {
            done.shares.insert((input, index), StoredBuckets::clone(&buckets));
            ledger.finish(vec![self.note(Coverage::Share { input, index, buckets })]).await?;
        }

        let mut stored = vec![Vec::new(); cut.shares.len()];
        done.shares.into_iter().for_each(|((input, _), buckets)| stored[input].push(buckets));
        let (rows, stored) =
            (stored.iter().flatten().map(|buckets| buckets.rows).sum(), Arc::new(stored));
        let results = self.each(units, |index| Part::Finish {
            cut: cut.clone(),
            index,
            stored: stored.clone(),
        });
        let mut results = std::pin::pin!(results);
        while let Some((index, written)) = ledger.while_claimed(results.try_next()).await? {
            let coverage =
                Coverage::Result { index, units: cut.units, datasets: Vec::<Unit>::len(&written) };
            enter(written.into_iter().map(|unit| coverage.on(unit)).collect(), ledger, self.meter)
                .await?;
        }
        Ok(rows)
    }

    /// Runs the step as one query on the executors that there are, and again if one is lost.
    async fn query(&self, form: Form, bytes: u64, task_bytes: u64) -> Result<Vec<Unit>> {
        let (wanted, mut tries) = (((bytes / task_bytes) as usize).clamp(1, self.fleet.most()), 0);
        loop {
            self.fleet.muster(wanted).await;
            match self.try_query(form, bytes, wanted).await {
                Err(failure) => {
                    tokio::time::sleep(after_setback(failure, &mut tries, self.meter)?).await
                }
                units => return units,
            }
        }
    }

    async fn try_query(&self, form: Form, bytes: u64, wanted: usize) -> Result<Vec<Unit>> {
        let leader = self.fleet.hire(true).await;
        let others: Vec<_> = (1..wanted).map_while(|_| self.fleet.try_hire(true)).collect();
        let peers: Vec<_> =
            [&leader].into_iter().chain(&others).map(|hire| hire.address()).collect();
        let turnout = Turnout { form, bytes: bytes / peers.len() as u64 };
        let (stand, (senders, ready)): (_, (Vec<_>, Vec<_>)) =
            (self.work(Part::Stand(turnout)), others.iter().map(|_| oneshot::channel()).unzip());
        let standing = others.into_iter().zip(senders);
        let standing = standing
            .map(|(hire, ready)| hire.announce::<()>(&stand, &self.names, self.meter, ready));
        let leading = async {
            if join_all(ready).await.iter().any(Result::is_err) {
                // That executor's own failure is about to end the try.
                std::future::pending::<()>().await;
            }
            let lead = self.work(Part::Lead(turnout, peers.clone()));
            let units = leader.perform(&lead, &self.names, self.meter).await?;
            join_all(peers[1..].iter().map(|&peer| self.fleet.recall(peer))).await;
            Ok(units)
        };
        Ok(tokio::try_join!(leading, try_join_all(standing))?.0)
    }
}

/// With the input that each is of.
fn every_share(counts: &[usize]) -> impl Iterator<Item = (usize, Share)> {
    let of_input = |(input, &count): (usize, &usize)| {
        (0..count).map(move |index| (input, Share { index, count }))
    };
    counts.iter().enumerate().flat_map(of_input)
}
