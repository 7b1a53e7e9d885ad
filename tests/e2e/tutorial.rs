//! The steps of `docs/tutorial.md`, which a script reads from that page.

use crate::*;

#[tokio::test]
async fn the_tutorial_works_as_it_is_written() {
    let ports = [(); 2].map(|()| hookladder_local::free_port().unwrap().to_string());
    let mut reader = tools::node("tests/tools/tutorial.cjs");
    reader.arg(BINARY).args(ports);
    tools::run(reader, "").await;
}
