//! Compiles `study.proto` with protox, so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=study.proto");
    let files = protox::compile(["study.proto"], ["."])?;
    tonic_prost_build::configure()
        .bytes(".")
        .skip_debug([".htree.v1.EnrolRequest", ".htree.v1.Share", ".htree.v1.Seed"])
        .compile_fds(files)?;
    Ok(())
}
