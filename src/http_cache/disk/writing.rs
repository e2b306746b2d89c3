//! Makes one file what it is to become. Only the keeper calls this.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Write as _};
use std::os::unix::fs::FileExt;

use super::Disk;
use super::bans::{Mark, Ruling};
use super::directory::{Name, rename, unless_absent};
use super::format::{self, Wait};
use super::state::Write;
use crate::http_cache::object::Content;
use crate::http_cache::record::Record;

impl Disk {
    pub(super) fn carry_out(&self, name: Name, write: Option<&Write>) {
        let is_clear = |write: &&Write| {
            let ruling =
                |bans: &super::bans::Bans| bans.apply(write.mark, &mut write.record.clone());
            self.state.lock().bans.as_ref().map(ruling) == Some(Ruling::Clear)
        };
        let is_written = write.filter(is_clear).is_some_and(|write| {
            let length = write.record.body_length();
            let written = self.put(name, write);
            written
                .inspect_err(|error| self.note_failed_write(error, length + 1))
                .unwrap_or(false)
        });
        if !is_written && let Err(error) = self.delete(name) {
            self.health.note("delete a response", &error);
        }
    }

    pub(super) fn delete(&self, name: Name) -> io::Result<()> {
        self.state.lock().index.remove(name);
        self.open_files.close(name);
        let deleted = unless_absent(fs::remove_file(self.directory.entry(name))).map(drop);
        deleted.inspect_err(|_| self.state.lock().index.has_strays = true)
    }

    pub(super) fn delete_evicted(&self) {
        let doomed = std::mem::take(&mut self.state.lock().index.doomed);
        for name in doomed {
            let is_back = self.state.lock().index.has(name);
            if !is_back && let Err(error) = self.delete(name) {
                self.health.note("delete a response", &error);
            }
        }
    }

    /// Returns whether the file is there now.
    fn put(
        &self,
        name: Name,
        Write {
            mark,
            record,
            content,
        }: &Write,
    ) -> io::Result<bool> {
        self.open_files.close(name);
        let tail = format::tail(*mark, record);
        let size = format::tail_offset(record.body_length()) + tail.len() as u64;
        let temporary = match content {
            Content::Disk(body) => body
                .file
                .temporary
                .lock()
                .take()
                .map(|it| (&body.file.file, it.path)),
            _ => None,
        };
        let may_exist = {
            let index = &mut self.state.lock().index;
            let may_exist = index.has(name) || !index.is_loaded;
            // Before the write, so that the directory never outgrows its size.
            index.insert(name, size);
            may_exist
        };
        self.delete_evicted();
        let has_room = self.state.lock().index.has(name);
        let (made, path) = match (temporary, content) {
            (Some((file, path)), _) => (write_tail(file, record, &tail), path),
            _ if !has_room => return Ok(false),
            _ if may_exist && self.renew(name, *mark, record)? => return Ok(true),
            // The file that had this body has gone.
            (None, Content::Disk(_)) => return Ok(false),
            (None, content) => {
                let (file, path) = self.directory.create_temporary()?;
                (write_whole(&file, content, record, &tail), path)
            }
        };
        // With no sync, a power cut may leave the file torn, which its checksums then show.
        let renamed = made.and_then(|()| rename(&path, &self.directory.entry(name)));
        renamed.inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(has_room)
    }

    /// Changes the record alone, if the file has the same body. Returns whether it has.
    pub(super) fn renew(&self, name: Name, mark: Mark, record: &Record) -> io::Result<bool> {
        let opened = OpenOptions::new()
            .read(true)
            .write(true)
            .open(self.directory.entry(name));
        let Some(file) = unless_absent(opened)? else {
            return Ok(false);
        };
        let Ok((old_mark, mut old)) = format::read_tail(&file, file.metadata()?.len(), Wait::Yes)
        else {
            return Ok(false);
        };
        if old.identity != record.identity {
            return Ok(false);
        }
        if record.is_pointer() {
            let is_same = old.is_pointer() && old.metadata.vary == record.metadata.vary;
            return Ok(is_same && self.state.lock().allows(old_mark, &mut old));
        }
        if old.metadata.version != record.metadata.version || old.is_pointer() {
            return Ok(false);
        }
        let written = write_tail(&file, record, &format::tail(mark, record));
        self.open_files.close(name);
        written.map(|()| true)
    }
}

fn write_tail(file: &File, record: &Record, tail: &[u8]) -> io::Result<()> {
    let offset = format::tail_offset(record.body_length());
    file.write_all_at(tail, offset)?;
    file.set_len(offset + tail.len() as u64)
}

fn write_whole(file: &File, content: &Content, record: &Record, tail: &[u8]) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(2 * format::BLOCK as usize, file);
    let pieces = content.pieces();
    pieces.iter().try_for_each(|piece| out.write_all(piece))?;
    out.write_all(&format::table(&format::checksums(
        record.metadata.version,
        0,
        pieces,
    )))?;
    out.write_all(tail)?;
    out.flush()
}
