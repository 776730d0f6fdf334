//! Sets the cfgs here and not in `RUSTFLAGS`, so that both geometries share one build of the
//! dependencies.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=tierhash_checks");
    if cfg!(feature = "tiny") {
        println!("cargo::rustc-cfg=tierhash_tiny");
    }
}
