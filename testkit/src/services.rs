//! Private RabbitMQ, Redis and PostgreSQL: one of each that tests share, and others for tests that break them.

use std::fs;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

pub use hookladder_local::{
    Postgres, PostgresOptions, RabbitMq, RabbitMqOptions, Redis, RedisOptions, free_port,
};

pub const PASSWORD: &str = "servicesecretmarker";

/// This process's folder. Those of processes that have ended are removed first.
static RUN: LazyLock<(PathBuf, File)> = LazyLock::new(|| {
    let runs = crate::project().join("target/test-runs");
    for old in fs::read_dir(&runs).into_iter().flatten().flatten() {
        if File::open(old.path().join("lock")).is_ok_and(|lock| lock.try_lock().is_ok()) {
            let _ = fs::remove_dir_all(old.path());
        }
    }
    let folder = runs.join(std::process::id().to_string());
    fs::create_dir_all(&folder).unwrap();
    let lock = File::create(folder.join("lock.new")).unwrap();
    lock.lock().unwrap();
    fs::rename(folder.join("lock.new"), folder.join("lock")).unwrap();
    (folder, lock)
});

/// A new, empty folder that stays until the next run.
pub fn scratch(label: &str) -> PathBuf {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let folder = RUN.0.join(format!("{label}-{}", COUNT.fetch_add(1, Ordering::Relaxed)));
    fs::create_dir_all(&folder).unwrap();
    folder
}

pub fn rabbitmq_options() -> RabbitMqOptions {
    let plugins = vec!["rabbitmq_consistent_hash_exchange".into()];
    RabbitMqOptions { password: PASSWORD.into(), plugins, ..Default::default() }
}

pub fn rabbitmq_with(options: &RabbitMqOptions) -> RabbitMq {
    RabbitMq::start(&scratch("rabbitmq"), options).unwrap_or_else(|error| panic!("{error}"))
}

pub fn rabbitmq() -> RabbitMq {
    rabbitmq_with(&rabbitmq_options())
}

pub fn redis_options(config: &str) -> RedisOptions {
    RedisOptions { password: PASSWORD.into(), config: config.into(), ..Default::default() }
}

pub fn redis_with(options: &RedisOptions) -> Redis {
    Redis::start(&scratch("redis"), options).unwrap_or_else(|error| panic!("{error}"))
}

pub fn redis() -> Redis {
    redis_with(&redis_options(""))
}

pub fn postgres() -> Postgres {
    let options = PostgresOptions { password: PASSWORD.into(), port: None };
    Postgres::start(&scratch("postgresql"), &options).unwrap_or_else(|error| panic!("{error}"))
}

const REDIS_DATA: &str = "appendonlydir";

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

/// A copy of what Redis has on its disk now, for [`restart_from`].
pub fn copy_data(redis: &Redis) -> PathBuf {
    let copy = scratch("redis-copy");
    copy_files(&redis.folder.join(REDIS_DATA), &copy);
    copy
}

/// Kills Redis, and starts it again with the data in `copy`.
pub fn restart_from(redis: &mut Redis, copy: &Path) {
    redis.process.kill();
    fs::remove_dir_all(redis.folder.join(REDIS_DATA)).unwrap();
    copy_files(copy, &redis.folder.join(REDIS_DATA));
    redis.restart().unwrap();
}

pub fn restart_empty(redis: &mut Redis) {
    restart_from(redis, &scratch("redis-copy"));
}

pub static SHARED_RABBITMQ: LazyLock<RabbitMq> = LazyLock::new(rabbitmq);
pub static SHARED_REDIS: LazyLock<Redis> = LazyLock::new(redis);
pub static SHARED_POSTGRES: LazyLock<Postgres> = LazyLock::new(postgres);
