// Preloaded into a node or a command: its wall clock is wrong by CLOCK_SHIFT_MS, until SIGUSR2 sets it right.
const trueNow = Date.now.bind(Date);
let shiftMs = Number(process.env.CLOCK_SHIFT_MS);
Date.now = () => trueNow() + shiftMs;
process.on('SIGUSR2', () => (shiftMs = 0));
