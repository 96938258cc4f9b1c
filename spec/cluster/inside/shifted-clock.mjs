// Preloaded into a node or a command: its wall clock is wrong by CLOCK_SHIFT_MS.
const trueNow = Date.now.bind(Date);
Date.now = () => trueNow() + Number(process.env.CLOCK_SHIFT_MS);
