// Stands in for six vans of two customers: prints their positions as JSON lines, four times a second.
// node drive.mjs | rangecast pub vans --key id
const DEPOT = { lon: 13.4, lat: 52.52 };
const LAP_MS = 12_000;
const REPORT_MS = 250;
const TENANTS = ['acme', 'globex'];
const VANS = 6;

const round = (degrees) => Number(degrees.toFixed(5));

/** Each van drives a circle of its own through the depot. The clock places it, so a restart moves none. */
function position(n) {
  const side = (2 * Math.PI * n) / VANS;
  const lap = 2 * Math.PI * (Date.now() / LAP_MS + n / VANS);
  return {
    id: `van-${n + 1}`,
    tenant: TENANTS[n % TENANTS.length],
    lon: round(DEPOT.lon + 0.0148 * (Math.cos(side) - Math.cos(side + lap))),
    lat: round(DEPOT.lat + 0.009 * (Math.sin(side) - Math.sin(side + lap))),
  };
}

// The reader of the pipe has ended.
process.stdout.on('error', () => process.exit());
setInterval(() => {
  for (let n = 0; n < VANS; n++) process.stdout.write(`${JSON.stringify(position(n))}\n`);
}, REPORT_MS);
