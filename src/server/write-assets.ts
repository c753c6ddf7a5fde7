/** The last step of `npm run build`. */

import { mkdir, writeFile } from 'node:fs/promises';
import { ASSETS, BUILT_ASSETS } from './assets.js';
import { bundle } from './bundle.js';

await mkdir(BUILT_ASSETS, { recursive: true });
for (const { entry, file } of ASSETS.values()) {
  await writeFile(new URL(file, BUILT_ASSETS), await bundle(entry));
}
