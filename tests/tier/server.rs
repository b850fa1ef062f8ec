//! A `redis-server` of the test's own, on a free loopback port, killed when it is dropped.

// Each test binary that includes this file uses a part of it.
#![allow(dead_code, unreachable_pub)]

use std::{
    fs,
    net::TcpListener,
    process::{Child, Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(60);
const READY: &str = "Ready to accept connections";

pub struct Server {
    port: u16,
    folder: TempDir,
    arguments: Vec<String>,
    process: Option<Child>,
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

impl Server {
    pub fn start() -> Self {
        Self::start_with(|_| Vec::new())
    }

    /// `arguments` gets the server's port, and is asked again if another process takes one first, or
    /// if the port leaves no room for a cluster's bus above it.
    pub fn start_with(arguments: impl Fn(u16) -> Vec<String>) -> Self {
        for _ in 0..20 {
            let port = free_port();
            let folder = tempfile::tempdir().unwrap();
            let mut server = Self {
                port,
                folder,
                arguments: arguments(port),
                process: None,
            };
            if server.launch(READY) {
                return server;
            }
        }
        panic!("redis-server did not start");
    }

    /// Three primaries that share the slots.
    pub fn cluster() -> [Self; 3] {
        let nodes = [(); 3].map(|()| Self::start_with(|_| words("--cluster-enabled yes")));
        let slots = [0..5461, 5461..10_923, 10_923..16_384];
        for (epoch, (node, slots)) in nodes.iter().zip(slots).enumerate() {
            let slots: String = slots.map(|slot| format!(" {slot}")).collect();
            node.command::<()>(&format!("CLUSTER ADDSLOTS{slots}"));
            node.command::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", epoch + 1));
        }
        for (node, other) in [(0, 1), (0, 2), (1, 2)].map(|(a, b)| (&nodes[a], &nodes[b])) {
            node.command::<()>(&format!("CLUSTER MEET 127.0.0.1 {}", other.port));
        }
        nodes.iter().for_each(Self::wait_for_cluster);
        nodes
    }

    pub fn wait_for_cluster(&self) {
        let start = Instant::now();
        while !self
            .command::<String>("CLUSTER INFO")
            .contains("cluster_state:ok")
        {
            assert!(start.elapsed() < PATIENCE, "the cluster did not form");
            sleep(Duration::from_millis(20));
        }
    }

    /// Goes by the server's own log, since whatever answers on the port may be another's.
    fn launch(&mut self, awaited: &str) -> bool {
        let log = self.folder.path().join("log");
        let _ = fs::remove_file(&log);
        let process = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &self.port.to_string()])
            .args(["--save", "", "--logfile", "log", "--dir"])
            .arg(self.folder.path())
            .args(&self.arguments)
            .stdout(Stdio::null())
            .spawn()
            .expect("these tests need redis-server on the PATH");
        let process = self.process.insert(process);
        let start = Instant::now();
        while !fs::read_to_string(&log).is_ok_and(|log| log.contains(awaited)) {
            if process.try_wait().unwrap().is_some() {
                return false;
            }
            assert!(start.elapsed() < PATIENCE, "redis-server is not starting");
            sleep(Duration::from_millis(5));
        }
        true
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn connection(&self) -> redis::Connection {
        redis::Client::open(self.url())
            .unwrap()
            .get_connection()
            .unwrap()
    }

    /// Runs a command whose words are separated by spaces.
    pub fn command<T: redis::FromRedisValue>(&self, line: &str) -> T {
        redis::Cmd::new()
            .arg(words(line))
            .query(&mut self.connection())
            .unwrap()
    }

    /// A field of `INFO`, or nothing.
    pub fn info(&self, field: &str) -> String {
        let info: String = self.command("INFO");
        let value = |line: &str| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned());
        info.lines().find_map(value).unwrap_or_default()
    }

    /// Makes a snapshot fail, after which the server refuses writes.
    pub fn fail_to_save(&self) {
        fs::create_dir(self.folder.path().join("dump.rdb")).unwrap();
        let mut saves = redis::cmd("CONFIG");
        saves.arg(&["SET", "save", "3600 1"]);
        saves.exec(&mut self.connection()).unwrap();
        self.command::<()>("BGSAVE");
        let start = Instant::now();
        while self.info("rdb_last_bgsave_status") != "err" {
            assert!(start.elapsed() < PATIENCE, "the snapshot did not fail");
            sleep(Duration::from_millis(5));
        }
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// Starts again on the same port, with whatever was last saved.
    pub fn restart(&mut self) {
        self.restart_until(READY);
    }

    /// Returns once the server's log says `awaited`.
    pub fn restart_until(&mut self, awaited: &str) {
        self.kill();
        let start = Instant::now();
        while !self.launch(awaited) {
            assert!(start.elapsed() < PATIENCE, "the port has been taken");
            sleep(Duration::from_millis(50));
        }
    }

    /// Stops the process where it is, with its connections open.
    pub fn pause(&self) {
        self.signal("STOP");
    }

    pub fn resume(&self) {
        self.signal("CONT");
    }

    fn signal(&self, name: &str) {
        let id = self.process.as_ref().unwrap().id();
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {id}")])
                .status()
                .unwrap()
                .success()
        );
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn words(line: &str) -> Vec<String> {
    line.split(' ').map(str::to_owned).collect()
}
