"""The gate, measured beside other proxies. `benches/compare` installs them and runs this."""
