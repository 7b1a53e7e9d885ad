//! The keys that seal rows. Each app has a random one, which the database keeps wrapped by `encryption_key`. So changing
//! that key rewraps only these, and deleting an app's key destroys its history at once.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use chacha20poly1305::aead::{Aead, KeyInit};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use hookladder_model::keyring::{KeyError, Keyring};
use hookladder_shared::event::json;
use hookladder_shared::ids;
use hookladder_shared::secret::Secret;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio_postgres::Row;

use crate::connection::{Transaction, column, params};
use crate::record::AppIdentity;
use crate::{Database, DatabaseError};

/// It takes the place of an app's id in wrapping, and no app can have it.
const WRAPPED_FOR: &str = "_history";

/// Text that most rows share, which halves a delivery's size. It is part of the stored format.
const DICTIONARY: &[u8] = include_bytes!("dictionary.txt");

pub struct Key {
    cipher: XChaCha20Poly1305,
    for_hashes: [u8; 16],
}

impl Key {
    pub fn generate_wrapped(keyring: &Keyring) -> String {
        keyring.seal_bytes(WRAPPED_FOR, Secret::new(rand::random::<[u8; 32]>()).bytes())
    }

    pub fn unwrap(keyring: &Keyring, wrapped: &str) -> Result<Self, KeyError> {
        let key = keyring.open_bytes(WRAPPED_FOR, wrapped)?;
        let cipher = XChaCha20Poly1305::new_from_slice(key.bytes()).map_err(|_| KeyError::Damaged)?;
        Ok(Self { cipher, for_hashes: ids::digest(&[b"hashes", key.bytes()]) })
    }

    pub fn seal(&self, content: &impl Serialize) -> Vec<u8> {
        self.seal_and_measure(content).0
    }

    /// A nonce, and then the compressed JSON, encrypted. The number is the bytes of the JSON.
    pub fn seal_and_measure(&self, content: &impl Serialize) -> (Vec<u8>, i32) {
        let json = json::to_vec(content, 2048);
        let compressed = lz4_flex::block::compress_prepend_size_with_dict(&json, DICTIONARY);
        let nonce: [u8; 24] = rand::random();
        // The cipher refuses only hundreds of gigabytes.
        (
            [&nonce[..], &self.cipher.encrypt(&nonce.into(), &compressed[..]).unwrap_or_default()].concat(),
            json.len() as i32,
        )
    }

    pub fn open<T: DeserializeOwned>(&self, sealed: &[u8]) -> Result<T, KeyError> {
        let open = || {
            let (nonce, encrypted) = sealed.split_first_chunk::<24>()?;
            let compressed = self.cipher.decrypt(&XNonce::from(*nonce), encrypted).ok()?;
            serde_json::from_slice(
                &lz4_flex::block::decompress_size_prepended_with_dict(&compressed, DICTIONARY).ok()?,
            )
            .ok()
        };
        open().ok_or(KeyError::Damaged)
    }

    /// Without the key, nobody can tell from the hash what `text` was, even by trying likely values.
    pub fn hash(&self, text: &str) -> i64 {
        (u128::from_be_bytes(ids::digest(&[&self.for_hashes, text.as_bytes()])) >> 64) as i64
    }
}

/// An app that has not been deleted, as the tables know it.
pub struct App {
    pub number: i32,
    pub name: AppIdentity,
    pub key: Key,
}

pub type Apps = HashMap<AppIdentity, Arc<App>>;

impl Transaction<'_> {
    fn read_app(&self, row: &Row) -> Result<(AppIdentity, Option<Arc<App>>), DatabaseError> {
        let (number, name) =
            (row.try_get("number")?, AppIdentity { id: row.try_get("id")?, epoch: row.try_get("epoch")? });
        let key = row
            .try_get::<_, Option<&str>>("key")?
            .map(|key| Key::unwrap(&self.database.options.keyring, key));
        Ok((name.clone(), key.transpose()?.map(|key| Arc::new(App { number, name, key }))))
    }

    /// `None` if it has no history.
    pub async fn app(&self, name: &AppIdentity) -> Result<Option<Arc<App>>, DatabaseError> {
        let rows = self.query(sql!("apps"), params![vec![name.id.as_str()], vec![name.epoch]]).await?;
        Ok(rows.first().map(|row| self.read_app(row)).transpose()?.and_then(|(_, app)| app))
    }

    /// The apps of `rows`, by their numbers.
    pub async fn apps_of(&self, rows: &[Row]) -> Result<HashMap<i32, Arc<App>>, DatabaseError> {
        let numbers = rows.iter().map(|row| row.try_get("app")).collect::<Result<Vec<i32>, _>>()?;
        let mut apps = HashMap::new();
        for row in
            self.query("SELECT * FROM hookladder_apps WHERE number = ANY ($1)", params![numbers]).await?
        {
            apps.extend(self.read_app(&row)?.1.map(|app| (app.number, app)));
        }
        Ok(apps)
    }

    /// Gives a key to each app that is new. Those that have been deleted are left out.
    pub async fn apps_to_write(&self, names: BTreeSet<&AppIdentity>) -> Result<Apps, DatabaseError> {
        let names = Vec::from_iter(names);
        let (ids, epochs) = (column(&names, |name| name.id.as_str()), column(&names, |name| name.epoch));
        let rows = self.query(sql!("apps"), params![ids, epochs]).await?;
        let mut apps = rows.iter().map(|row| self.read_app(row)).collect::<Result<HashMap<_, _>, _>>()?;
        let new = Vec::from_iter(names.iter().filter(|name| !apps.contains_key(name)));
        if !new.is_empty() {
            let (ids, epochs) = (column(&new, |name| name.id.as_str()), column(&new, |name| name.epoch));
            let keys = column(&new, |_| Key::generate_wrapped(&self.database.options.keyring));
            for row in self.query(sql!("insert_apps"), params![ids, epochs, keys]).await? {
                apps.extend([self.read_app(&row)?]);
            }
        }
        Ok(apps.into_iter().filter_map(|(name, app)| Some((name, app?))).collect())
    }
}

impl Database {
    /// Wraps every key with the newest of `encryption_key`.
    pub async fn reseal(&self) -> Result<(), DatabaseError> {
        let (transaction, keyring) = (self.begin_writing().await?, &self.options.keyring);
        let rewrap = |row: &Row| -> Result<String, DatabaseError> {
            Ok(keyring.seal_bytes(WRAPPED_FOR, keyring.open_bytes(WRAPPED_FOR, row.try_get(0)?)?.bytes()))
        };
        let shared_key =
            rewrap(&transaction.query_one("SELECT shared_key FROM hookladder_state", &[]).await?)?;
        transaction.query("UPDATE hookladder_state SET shared_key = $1", params![shared_key]).await?;
        let rows =
            transaction.query("SELECT key, number FROM hookladder_apps WHERE key IS NOT NULL", &[]).await?;
        let keys = rows.iter().map(rewrap).collect::<Result<Vec<_>, _>>()?;
        let numbers = rows.iter().map(|row| row.try_get(1)).collect::<Result<Vec<i32>, _>>()?;
        let update = "UPDATE hookladder_apps old SET key = new.key FROM unnest($1, $2) new (key, number) WHERE old.number = new.number";
        transaction.query(update, params![keys, numbers]).await?;
        transaction.commit(()).await
    }
}
