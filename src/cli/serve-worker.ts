/** What each worker's process of `rangecast serve --workers` runs. */

import { runWorker } from '../server/workers/worker.js';
import { openLog } from './output.js';

// A log that nobody reads any more must not crash the broker.
process.stderr.on('error', () => {});
runWorker(openLog);
