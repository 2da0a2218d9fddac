//! The entry points of pods: the same step as `lakelift run`, from the pod's mounts.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::process::ExitCode;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use lakelift_crds::JobSpec;
use lakelift_crds::driver::{
    AUTHORITY_FILE, CERTIFICATE_FILE, CONFIG_MAPS_FOLDER, EXIT_INTERRUPTED, EXIT_PERMANENT,
    JOB_FILE, KEY_FILE, MEMORY_VARIABLE, PORT, RUN_VARIABLE, SECRETS_FOLDER, Standing,
    TERMINATION_FILE, Termination,
};
use lakelift_crds::report::{Failure, Outcome, Progress, Reason, StepReport};
use lakelift_crds::task::Task;
use lakelift_rpc::Identity;
use lakelift_worker::{ConfigMap, Context, Fleet, Meter};
use tokio::net::TcpListener;
use tracing_subscriber::EnvFilter;

use crate::mounts::{configure_kerberos, files_in};
use crate::pace::Pace;
use crate::runtime;

/// How often a driver logs how far it has come.
const LOG_EVERY: Duration = Duration::from_secs(30);

/// One JSON object on each line.
fn start_log() {
    let filter = EnvFilter::try_from_env("LAKELIFT_LOG").unwrap_or_else(|_| "lakelift=info".into());
    tracing_subscriber::fmt().json().flatten_event(true).with_env_filter(filter).init();
}

fn log_progress(progress: Progress, message: &str) {
    let Progress { rows_read, rows_estimated, rows_written, files, bytes, retries, .. } = progress;
    tracing::info!(rows_read, rows_estimated, rows_written, files, bytes, retries, "{message}");
}

fn log_failure(failure: &Failure) {
    tracing::error!(reason = %failure.reason, "{failure}");
}

pub(crate) fn drive() -> ExitCode {
    start_log();
    let termination = run().map_or_else(Termination::from, Termination::from);
    match (&termination.error, termination.outcome) {
        (Some(failure), _) => log_failure(failure),
        (None, Outcome::UpToDate) => log_progress(termination.progress, "up to date"),
        (None, _) => log_progress(termination.progress, "published"),
    }
    let code = match termination.error.as_ref().map(|failure| failure.reason) {
        None => 0,
        Some(Reason::Interrupted) => EXIT_INTERRUPTED,
        Some(reason) if reason.is_transient() => 1,
        Some(_) => EXIT_PERMANENT,
    };
    if let Err(error) = fs::write(TERMINATION_FILE, termination.encode()) {
        tracing::warn!("cannot write {TERMINATION_FILE}: {error}");
    }
    code.into()
}

pub(crate) fn execute() -> ExitCode {
    start_log();
    serve().inspect_err(log_failure).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn serve() -> Result<(), Failure> {
    let (task, context) = mounts()?;
    let serve =
        async { lakelift_worker::serve(listener().await?, identity(), &task, &context).await };
    runtime::block_on(context.cores, &context.stop, serve)?
}

fn mounts() -> Result<(Task, Context), Failure> {
    let invalid =
        |error: &dyn std::error::Error| Reason::InvalidSpec.because(format!("{JOB_FILE}: {error}"));
    let json = fs::read(JOB_FILE).map_err(|error| invalid(&error))?;
    let spec: JobSpec = serde_json::from_slice(&json).map_err(|error| invalid(&error))?;
    let task = spec.check().map_err(|problems| invalid(&problems))?;

    let cores = runtime::threads(task.resources.millicores);
    let memory = std::env::var(MEMORY_VARIABLE).ok().and_then(|bytes| bytes.parse().ok());
    let mut context = Context::new("/".into(), cores, memory.unwrap_or(task.resources.memory));
    for name in task.secrets() {
        let files = files_in(&Path::new(SECRETS_FOLDER).join(name)).map_err(|error| {
            Reason::InvalidSecret.because(format!("cannot read Secret `{name}`: {error}"))
        })?;
        let secret = context.secrets.entry(name.into()).or_default();
        files.iter().for_each(|(key, value)| secret.add_bytes(key, value));
    }
    for name in task.config_maps() {
        let files = files_in(&Path::new(CONFIG_MAPS_FOLDER).join(name)).map_err(|error| {
            Reason::InvalidSpec.because(format!("cannot read ConfigMap `{name}`: {error}"))
        })?;
        context.config_maps.insert(name.into(), ConfigMap::from_files(files));
    }
    configure_kerberos(&context.config_maps)?;
    crate::allocator::suit(&task, &context);
    Ok((task, context))
}

fn run() -> Result<StepReport, Failure> {
    let (task, mut context) = mounts()?;
    if let Ok(id) = std::env::var(RUN_VARIABLE) {
        context.run_id = id;
    }
    tracing::info!(
        step = task.name,
        run = context.run_id,
        version = env!("CARGO_PKG_VERSION"),
        "started"
    );
    let (least, most) = (task.resources.instances, task.resources.max_instances);
    context.fleet = (most > 0).then(|| Fleet::new(identity(), least, most));
    if let Some(connection) = task.connection()
        && connection
            .database
            .as_ref()
            .and_then(|database| database.server()?.password.as_ref())
            .is_some()
    {
        context.meter.warn(format!(
            "connection `{}` has a password in its url, which anyone who can read this resource or \
             its pod can see. Move it to a Secret",
            connection.name
        ));
    }
    runtime::block_on(context.cores, &context.stop, async {
        tokio::spawn(answer_the_operator(
            listener().await?,
            context.meter.clone(),
            context.fleet.clone(),
        ));
        let mut work = std::pin::pin!(lakelift_worker::run(&task, &context));
        loop {
            match tokio::time::timeout(LOG_EVERY, &mut work).await {
                Ok(report) => return Ok(report),
                Err(_) => log_progress(context.meter.progress(), "at work"),
            }
        }
    })?
}

fn identity() -> Identity {
    Identity::Files {
        authority: AUTHORITY_FILE.into(),
        certificate: CERTIFICATE_FILE.into(),
        key: KEY_FILE.into(),
    }
}

async fn listener() -> Result<TcpListener, Failure> {
    let any = [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()];
    let bound = TcpListener::bind(&any.map(|address| SocketAddr::new(address, PORT))[..]).await;
    bound
        .map_err(|error| Reason::Internal.because(format!("cannot listen on port {PORT}: {error}")))
}

async fn answer_the_operator(listener: TcpListener, meter: Meter, fleet: Option<Fleet>) {
    let (pace, start) = (Mutex::new(Pace::default()), Instant::now());
    let answer = move |executors| {
        let mut pace = pace.lock().unwrap_or_else(PoisonError::into_inner);
        let (progress, rows_per_second) = pace.tell(start.elapsed(), meter.progress());
        let needs = fleet.as_ref().map(|fleet| fleet.update(executors)).unwrap_or_default();
        Standing { progress, rows_per_second, needs }
    };
    if let Err(error) = lakelift_rpc::driver::serve(listener, identity(), answer).await {
        tracing::warn!("the operator is not answered: {error}");
    }
}
