//! `lakelift run --executors`: executors as processes beside the driver, in place of pods.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::{Child, ChildStdin, Command, ExitCode, Stdio};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use lakelift_crds::JobSpec;
use lakelift_crds::driver::Member;
use lakelift_crds::report::{Failure, Reason};
use lakelift_rpc::{Authority, Credentials, Identity};
use lakelift_worker::{ConfigMap, Context, Fleet, Secret};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;

use crate::runtime;

/// How long executors get to end their sessions once the step has ended.
const GRACE: Duration = Duration::from_secs(5);
const STARTING: Duration = Duration::from_secs(15);

/// What a pod would have from its mounts. It goes through the process's standard input.
#[derive(Serialize, Deserialize)]
struct Mounts {
    spec: JobSpec,
    folder: PathBuf,
    secrets: Vec<(String, Vec<(String, String)>)>,
    config_maps: BTreeMap<String, ConfigMap>,
    cores: usize,
    memory: u64,
    credentials: Credentials,
}

/// Starts and ends the executors of one step.
pub(crate) struct Launcher {
    pub(crate) fleet: Fleet,
    /// As one line of JSON.
    mounts: String,
    processes: Vec<Process>,
    started: usize,
}

struct Process {
    name: String,
    child: Child,
    since: Instant,
    /// Its address, once it has told it, and the pipe that keeps it running.
    listening: Arc<OnceLock<(SocketAddr, ChildStdin)>>,
}

fn unstarted(cause: impl std::fmt::Display) -> Failure {
    Reason::Internal.because(format!("cannot start an executor: {cause}"))
}

impl Launcher {
    pub(crate) fn new(spec: JobSpec, context: &Context, count: usize) -> Result<Self, Failure> {
        let credentials =
            Authority::for_one_run(&spec.step.name, SystemTime::now()).map_err(unstarted)?;
        let pairs = |secret: &Secret| {
            secret.iter().map(|(key, value)| (key.into(), value.into())).collect()
        };
        let mounts = Mounts {
            spec,
            folder: context.folder.clone(),
            secrets: context
                .secrets
                .iter()
                .map(|(name, secret)| (name.clone(), pairs(secret)))
                .collect(),
            config_maps: context.config_maps.clone(),
            cores: context.cores,
            memory: context.memory,
            credentials: credentials.clone(),
        };
        let (fleet, mounts) = (
            Fleet::new(Identity::Given(credentials), count, count),
            serde_json::to_string(&mounts),
        );
        Ok(Self { fleet, mounts: mounts.map_err(unstarted)?, processes: Vec::new(), started: 0 })
    }

    /// Keeps as many running as the driver wants. Returns only if one cannot be started.
    pub(crate) async fn tend(&mut self) -> Failure {
        loop {
            if let Err(error) = self.tend_once() {
                return unstarted(error);
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    fn tend_once(&mut self) -> io::Result<()> {
        for process in &mut self.processes {
            // One that a signal ends is simply replaced.
            if let Some(code @ 1..128) = process.child.try_wait()?.and_then(|status| status.code())
            {
                return Err(io::Error::other(format!("it ended with exit code {code}")));
            }
        }
        self.processes.retain_mut(|process| matches!(process.child.try_wait(), Ok(None)));
        let needs = self.fleet.update(self.processes.iter().filter_map(Process::member).collect());
        for process in &mut self.processes {
            let is_stuck = process.listening.get().is_none() && process.since.elapsed() > STARTING;
            if is_stuck || needs.dismissed.contains(&process.name) {
                process.child.kill()?;
            }
        }
        while self.processes.len() < needs.wanted {
            self.started += 1;
            self.processes
                .push(Process::start(format!("local-{}", self.started), self.mounts.clone())?);
        }
        Ok(())
    }
}

impl Process {
    fn start(name: String, mounts: String) -> io::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        // The driver repeats its warnings.
        let log = std::env::var_os("LAKELIFT_LOG").unwrap_or_else(|| "off".into());
        command.args(["executor", "--local"]).env("LAKELIFT_LOG", log);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let (pipes, listening) =
            (child.stdin.take().zip(child.stdout.take()), Arc::new(OnceLock::new()));
        let found = listening.clone();
        std::thread::spawn(move || {
            let ((mut input, output), mut line) = (pipes?, String::new());
            writeln!(input, "{mounts}")
                .and_then(|()| BufReader::new(output).read_line(&mut line))
                .ok()?;
            found.set((line.trim().parse().ok()?, input)).ok()
        });
        Ok(Self { name, child, since: Instant::now(), listening })
    }

    fn member(&self) -> Option<Member> {
        Some(Member {
            id: self.name.clone(),
            name: self.name.clone(),
            address: self.listening.get()?.0,
        })
    }
}

impl Drop for Launcher {
    fn drop(&mut self) {
        // This closes their standard input.
        let children: Vec<_> = self.processes.drain(..).map(|process| process.child).collect();
        let deadline = Instant::now() + GRACE;
        for mut child in children {
            while matches!(child.try_wait(), Ok(None)) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(5));
            }
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

/// The process that a `Launcher` starts. It stops when its standard input ends.
pub(crate) fn serve() -> Result<ExitCode, Failure> {
    let mut line = String::new();
    io::stdin().read_line(&mut line).map_err(unstarted)?;
    let Mounts { spec, folder, secrets, config_maps, cores, memory, credentials } =
        serde_json::from_str(&line).map_err(unstarted)?;
    let (task, mut context) =
        (spec.check().map_err(unstarted)?, Context::new(folder, cores, memory));
    for (name, pairs) in secrets {
        let secret = context.secrets.entry(name).or_default();
        pairs.iter().for_each(|(key, value)| secret.add(key, value));
    }
    crate::mounts::configure_kerberos(&config_maps)?;
    context.config_maps = config_maps;
    crate::allocator::suit(&task, &context);
    let stop = context.stop.clone();
    std::thread::spawn(move || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        stop.cancel();
    });
    runtime::block_on(cores, &context.stop, async {
        let listener = TcpListener::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))
            .await
            .map_err(unstarted)?;
        writeln!(io::stdout(), "{}", listener.local_addr().map_err(unstarted)?)
            .map_err(unstarted)?;
        lakelift_worker::serve(listener, Identity::Given(credentials), &task, &context).await
    })??;
    Ok(ExitCode::SUCCESS)
}
