// Loaded into every process that a test starts. A test runner that is killed cleans nothing up.
const parent = process.ppid;
setInterval(() => {
  if (process.ppid !== parent) process.exit(1);
}, 500).unref();
