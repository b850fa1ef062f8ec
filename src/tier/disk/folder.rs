//! The tier's folder: whose it is, who has it open, and how much of its log is promised.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Read, Seek, Write},
    path::{Path, PathBuf},
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::{Duration, Instant},
};

use super::checkpoint::Checkpoint;
use crate::tier::{TierError, TierErrorKind};

const FORMAT: &str = "FORMAT";
const CHECKPOINT: &str = "checkpoint";
const LOG: &str = "log";
const OLD_LOG: &str = "log.old";
/// Made by file systems and file managers, in folders that are otherwise empty.
const IGNORED: [&str; 2] = ["lost+found", ".DS_Store"];

const SIGNATURE: &str = "samovar disk tier, format ";
const FORMAT_VERSION: u32 = 1;
/// A cache that was dropped or killed a moment ago may still be letting go.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
/// One that is known to be closing has to sync its files first, which can take much longer.
const CLOSING_PATIENCE: Duration = Duration::from_secs(60);

static CLOSING: AtomicUsize = AtomicUsize::new(0);

/// Counts a dropped tier of this process until it has unlocked its folder.
pub(super) struct Closing(());

impl Closing {
    pub(super) fn begin() -> Self {
        CLOSING.fetch_add(1, SeqCst);
        Self(())
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        CLOSING.fetch_sub(1, SeqCst);
    }
}

/// A folder that is known to be ours, and is locked for as long as this lives.
pub(super) struct Folder {
    path: PathBuf,
    lock: File,
    checkpoint: Option<File>,
}

impl Folder {
    /// Changes nothing in a folder that it refuses.
    pub(super) fn acquire(path: &Path) -> Result<Self, TierError> {
        let refuse = |kind, why: String| {
            TierError::new(
                kind,
                format!("cannot use {} for the disk tier: {why}", path.display()),
            )
        };
        let failed = |error: io::Error| {
            refuse(TierErrorKind::Unavailable, error.to_string()).with_source(error)
        };
        let foreign = |name: &str| {
            let why = format!(
                "it holds {name:?}, which is not the cache's; give the tier a folder of its own"
            );
            refuse(TierErrorKind::ForeignFolder, why)
        };

        let names = create_and_list(path).map_err(failed)?;
        let other = |ours: &[&str]| names.iter().find(|name| !ours.contains(&name.as_str()));
        if let Some(name) = other(&[FORMAT]).filter(|_| !names.iter().any(|name| name == FORMAT)) {
            return Err(foreign(name));
        }
        let mut lock = open_for_writing(&path.join(FORMAT)).map_err(failed)?;
        if !wait_for_lock(&lock).map_err(failed)? {
            return Err(refuse(
                TierErrorKind::FolderInUse,
                "another cache has it open".into(),
            ));
        }
        let mut text = Vec::new();
        (&lock).take(256).read_to_end(&mut text).map_err(failed)?;
        if text.is_empty() {
            if let Some(name) = other(&[FORMAT]) {
                return Err(foreign(name));
            }
            let signature = format!("{SIGNATURE}{FORMAT_VERSION}\n");
            lock.write_all(signature.as_bytes())
                .and_then(|()| lock.sync_all())
                .map_err(failed)?;
        } else {
            let version = format_version(&text).ok_or_else(|| foreign(FORMAT))?;
            if version > FORMAT_VERSION {
                let why = format!(
                    "it is in format {version}, and this release reads up to {FORMAT_VERSION}"
                );
                return Err(refuse(TierErrorKind::NewerFormat, why));
            }
            if let Some(name) = other(&[FORMAT, CHECKPOINT, LOG, OLD_LOG]) {
                return Err(foreign(name));
            }
        }
        Ok(Self {
            path: path.to_owned(),
            lock,
            checkpoint: None,
        })
    }

    pub(super) fn log(&self) -> PathBuf {
        self.path.join(LOG)
    }

    /// Where the log waits while it is copied into one with another limit.
    pub(super) fn old_log(&self) -> PathBuf {
        self.path.join(OLD_LOG)
    }

    /// `None` if there is none, or if the process died before it had written the first.
    pub(super) fn read_checkpoint(&self) -> io::Result<Option<Checkpoint>> {
        let bytes = match fs::read(self.path.join(CHECKPOINT)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Ok(bytes) if bytes.is_empty() => return Ok(None),
            read => read?,
        };
        let checkpoint = Checkpoint::decode(&bytes);
        checkpoint
            .map(Some)
            .ok_or_else(|| io::Error::other("the checkpoint is damaged"))
    }

    /// One small write in place, which the death of the process cannot tear.
    pub(super) fn write_checkpoint(
        &mut self,
        checkpoint: Checkpoint,
        sync: bool,
    ) -> io::Result<()> {
        let file = match &mut self.checkpoint {
            Some(file) => file,
            closed => closed.insert(open_for_writing(&self.path.join(CHECKPOINT))?),
        };
        file.rewind()?;
        file.write_all(&checkpoint.encode())?;
        if sync { file.sync_data() } else { Ok(()) }
    }

    /// Voids every entry in one step, which needs no free space.
    pub(super) fn remove_checkpoint(&mut self) -> io::Result<()> {
        self.checkpoint = None;
        unless_absent(fs::remove_file(self.path.join(CHECKPOINT)))?;
        #[cfg(unix)]
        File::open(&self.path)?.sync_all()?;
        Ok(())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing the file is not enough while a child that is being spawned has a copy of it.
        let _ = self.lock.unlock();
    }
}

pub(super) fn remove_tree(path: &Path) -> io::Result<()> {
    unless_absent(fs::remove_dir_all(path))
}

fn unless_absent(removal: io::Result<()>) -> io::Result<()> {
    match removal {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

fn create_and_list(path: &Path) -> io::Result<Vec<String>> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)?;
    let mut names = Vec::new();
    for entry in fs::read_dir(path)? {
        names.push(entry?.file_name().to_string_lossy().into_owned());
    }
    names.retain(|name| !IGNORED.contains(&name.as_str()));
    Ok(names)
}

fn open_for_writing(path: &Path) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)
}

fn wait_for_lock(file: &File) -> io::Result<bool> {
    let start = Instant::now();
    loop {
        let patience = match CLOSING.load(SeqCst) {
            0 => LOCK_PATIENCE,
            _ => CLOSING_PATIENCE,
        };
        match file.try_lock() {
            Ok(()) => return Ok(true),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) if start.elapsed() > patience => return Ok(false),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}

fn format_version(text: &[u8]) -> Option<u32> {
    String::from_utf8_lossy(text)
        .lines()
        .next()?
        .strip_prefix(SIGNATURE)?
        .parse()
        .ok()
}
