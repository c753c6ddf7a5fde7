/** The process of one broker of a `TemporaryMesh`. It sends its address to its parent once it is ready. */

import { tuneHeapGrowth } from '../server/heap-growth.js';
import { startBroker } from '../server/start-broker.js';

process.on('disconnect', () => process.exit());
const broker = await startBroker(JSON.parse(process.argv[2]));
tuneHeapGrowth();
await broker.ready();
process.send?.(broker.url);
