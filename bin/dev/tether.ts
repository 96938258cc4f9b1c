/** Loaded into each node of `dev`, whose end closes the node's stdin. So no node outlives it, however it ends. */
const STOP_GRACE_MS = 5000;

process.stdin
  .on('close', () => {
    process.kill(process.pid, 'SIGTERM');
    setTimeout(() => process.kill(process.pid, 'SIGKILL'), STOP_GRACE_MS);
  })
  .resume();
