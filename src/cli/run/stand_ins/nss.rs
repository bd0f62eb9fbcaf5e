//! The user's NSS database, in which Chromium looks for roots. It is a SQLite table of PKCS #11
//! objects, with a column for each attribute.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY as SHA1, digest};
use rusqlite::{Connection, params_from_iter};
use rustls::pki_types::CertificateDer;

const CLASS: u32 = 0x0;
const TOKEN: u32 = 0x1;
const PRIVATE: u32 = 0x2;
const LABEL: u32 = 0x3;
const VALUE: u32 = 0x11;
const CERTIFICATE_TYPE: u32 = 0x80;
const ISSUER: u32 = 0x81;
const SERIAL_NUMBER: u32 = 0x82;
const SUBJECT: u32 = 0x101;
const ID: u32 = 0x102;
const TRUST_SERVER_AUTH: u32 = 0xce53_6358;
const TRUST_OTHER_USES: [u32; 3] = [0xce53_6359, 0xce53_635a, 0xce53_635b];
const TRUST_STEP_UP: u32 = 0xce53_6360;
const CERTIFICATE_SHA1: u32 = 0xce53_63b4;

const CLASS_CERTIFICATE: [u8; 4] = 1u32.to_be_bytes();
const CLASS_TRUST: [u8; 4] = 0xce53_4353u32.to_be_bytes();
const TYPE_X509: [u8; 4] = [0; 4];
const TRUSTED_DELEGATOR: [u8; 4] = 0xce53_4352u32.to_be_bytes();
const MUST_VERIFY: [u8; 4] = 0xce53_4353u32.to_be_bytes();

/// The folders that Chromium looks in. If the user has neither, this makes the one that every
/// version reads, as Chromium's first start would.
pub fn folders() -> Vec<PathBuf> {
    let Some(home) = std::env::home_dir().filter(|home| home.is_dir()) else { return Vec::new() };
    let data = std::env::var_os("XDG_DATA_HOME").map_or(home.join(".local/share"), PathBuf::from);
    let folders = vec![home.join(".pki/nssdb"), data.join("pki/nssdb")];
    if !folders.iter().any(|folder| folder.exists()) {
        let _ = DirBuilder::new().recursive(true).mode(0o700).create(&folders[0]);
    }
    folders
}

/// Writes a database with the certificates of the one in `original`, none of its keys, and `ca`.
pub fn write_with_root(folder: &Path, original: &Path, ca: &CertificateDer) -> Result<()> {
    fs::create_dir(folder)?;
    let (file, original) = (folder.join("cert9.db"), original.join("cert9.db"));
    // The command may have left a link there, to a file that it must not read.
    if original.symlink_metadata().is_ok_and(|facts| facts.is_file()) {
        fs::write(&file, fs::read(original)?)?;
    }
    let database = Connection::open(file)?;
    database.execute_batch(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN;
         CREATE TABLE IF NOT EXISTS nssPublic (id PRIMARY KEY UNIQUE ON CONFLICT ABORT)",
    )?;

    let (_, parsed) = x509_parser::parse_x509_certificate(ca)?;
    let serial = [&[2, parsed.raw_serial().len() as u8], parsed.raw_serial()].concat();
    let hash = digest(&SHA1, ca);
    let shared: [(u32, &[u8]); 5] = [
        (TOKEN, &[1]),
        (PRIVATE, &[0]),
        (LABEL, b"atn-gate"),
        (ISSUER, parsed.issuer().as_raw()),
        (SERIAL_NUMBER, &serial),
    ];
    let certificate: [(u32, &[u8]); 5] = [
        (CLASS, &CLASS_CERTIFICATE),
        (CERTIFICATE_TYPE, &TYPE_X509),
        (VALUE, ca),
        (SUBJECT, parsed.subject().as_raw()),
        (ID, hash.as_ref()),
    ];
    let trust: [(u32, &[u8]); 4] = [
        (CLASS, &CLASS_TRUST),
        (TRUST_SERVER_AUTH, &TRUSTED_DELEGATOR),
        (TRUST_STEP_UP, &[0]),
        (CERTIFICATE_SHA1, hash.as_ref()),
    ];
    let other_uses = TRUST_OTHER_USES.map(|attribute| (attribute, &MUST_VERIFY[..]));
    insert(&database, &[&shared[..], &certificate].concat())?;
    insert(&database, &[&shared[..], &trust, &other_uses].concat())?;
    Ok(database.execute_batch("COMMIT")?)
}

fn insert(database: &Connection, object: &[(u32, &[u8])]) -> Result<()> {
    let columns: Vec<_> = object.iter().map(|(attribute, _)| format!("a{attribute:x}")).collect();
    for column in &columns {
        if !database.column_exists(None, "nssPublic", column.as_str())? {
            database.execute_batch(&format!("ALTER TABLE nssPublic ADD COLUMN {column}"))?;
        }
    }
    let statement = format!(
        "INSERT INTO nssPublic (id, {}) VALUES ((SELECT ifnull(max(id), 0) + 1 FROM nssPublic){})",
        columns.join(", "),
        ", ?".repeat(columns.len())
    );
    database.execute(&statement, params_from_iter(object.iter().map(|(_, value)| value)))?;
    Ok(())
}
