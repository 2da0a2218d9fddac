//! The entry point of a driver pod: the same step as `lakelift run`, from the pod's mounts.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::process::ExitCode;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use lakelift_crds::JobSpec;
use lakelift_crds::driver::{
    EXIT_INTERRUPTED, EXIT_PERMANENT, JOB_FILE, PROGRESS_PORT, SECRETS_FOLDER, TERMINATION_FILE,
    Termination,
};
use lakelift_crds::report::{Failure, Reason, StepReport};
use lakelift_worker::{Context, Meter, Secret};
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

fn run(display: &Display) -> Result<StepReport, Failure> {
    let invalid =
        |error: &dyn std::error::Error| Reason::InvalidSpec.because(format!("{JOB_FILE}: {error}"));
    let json = fs::read(JOB_FILE).map_err(|error| invalid(&error))?;
    let spec: JobSpec = serde_json::from_slice(&json).map_err(|error| invalid(&error))?;
    let task = spec.check().map_err(|problems| invalid(&problems))?;

    let cores = runtime::threads(task.resources.millicores);
    let mut context = Context::new("/".into(), cores, task.resources.memory);
    for name in task.secrets() {
        context.secrets.insert(name.into(), mounted(name)?);
    }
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
    crate::allocator::suit(&task);
    runtime::block_on(cores, &context.stop, async {
        tokio::spawn(serve_progress(context.meter.clone()));
        display.follow(&task.name, &context.meter, lakelift_worker::run(&task, &context)).await
    })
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

/// The step does not depend on this, so a failure is only logged.
async fn serve_progress(meter: Meter) {
    // Each new figure is a write of the status, which makes the operator look again at once.
    let held = Mutex::new((Instant::now(), meter.progress()));
    let progress = move || {
        let mut held = held.lock().unwrap_or_else(PoisonError::into_inner);
        if held.0.elapsed() > Duration::from_millis(1500) {
            *held = (Instant::now(), meter.progress());
        }
        held.1
    };
    let any = [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()];
    let addresses = any.map(|address| SocketAddr::new(address, PROGRESS_PORT));
    let served = match TcpListener::bind(&addresses[..]).await {
        Ok(listener) => {
            lakelift_progress::serve(listener, progress).await.map_err(|e| e.to_string())
        }
        Err(error) => Err(error.to_string()),
    };
    if let Err(error) = served {
        tracing::warn!("progress is not served: {error}");
    }
}
