//! The entry points of pods: the same step as `lakelift run`, from the pod's mounts.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::process::ExitCode;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use lakelift_crds::JobSpec;
use lakelift_crds::driver::{
    AUTHORITY_FILE, CERTIFICATE_FILE, EXIT_INTERRUPTED, EXIT_PERMANENT, JOB_FILE, KEY_FILE,
    MEMORY_VARIABLE, PORT, SECRETS_FOLDER, TERMINATION_FILE, Termination,
};
use lakelift_crds::report::{Failure, Reason, StepReport};
use lakelift_crds::task::Task;
use lakelift_rpc::Identity;
use lakelift_worker::{Context, Fleet, Meter, Secret};
use tokio::net::TcpListener;

use crate::display::Display;
use crate::runtime;

pub(crate) fn drive(display: &Display) -> ExitCode {
    let termination = match run(display) {
        Ok(report) => {
            display.step(&report);
            Termination::from(report)
        }
        Err(failure) => {
            display.refusal(&failure.clone().into());
            failure.into()
        }
    };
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

pub(crate) fn execute() -> Result<ExitCode, Failure> {
    let (task, context) = mounts()?;
    let serve =
        async { lakelift_worker::serve(listener().await?, identity(), &task, &context).await };
    runtime::block_on(context.cores, &context.stop, serve)??;
    Ok(ExitCode::SUCCESS)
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
        context.secrets.insert(name.into(), mounted(name)?);
    }
    crate::allocator::suit(&task, &context);
    Ok((task, context))
}

fn run(display: &Display) -> Result<StepReport, Failure> {
    let (task, mut context) = mounts()?;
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
        Ok(display.follow(&task.name, &context.meter, lakelift_worker::run(&task, &context)).await)
    })?
}

fn mounted(name: &str) -> Result<Secret, Failure> {
    let unreadable =
        |error| Reason::InvalidSecret.because(format!("cannot read Secret `{name}`: {error}"));
    let mut secret = Secret::default();
    for entry in fs::read_dir(Path::new(SECRETS_FOLDER).join(name)).map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        // The kubelet keeps folders of its own beside the keys.
        if entry.path().is_file() {
            let value = fs::read(entry.path()).map_err(unreadable)?;
            secret.add(&entry.file_name().to_string_lossy(), &String::from_utf8_lossy(&value));
        }
    }
    Ok(secret)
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
    // Each new figure is a write of the status, which makes the operator look again at once.
    let held = Mutex::new((Instant::now(), meter.progress()));
    let answer = move |executors| {
        let mut held = held.lock().unwrap_or_else(PoisonError::into_inner);
        if held.0.elapsed() > Duration::from_millis(1500) {
            *held = (Instant::now(), meter.progress());
        }
        (held.1, fleet.as_ref().map(|fleet| fleet.update(executors)).unwrap_or_default())
    };
    if let Err(error) = lakelift_rpc::driver::serve(listener, identity(), answer).await {
        tracing::warn!("the operator is not answered: {error}");
    }
}
