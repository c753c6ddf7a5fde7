import { describe, it } from 'vitest';
import { findProgram, installHint, type Program } from './find-program.js';

export { findProgram };

/**
 * A `describe` for suites that need another program. Without the program the suite is reported as
 * skipped, or fails when RANGECAST_REQUIRE_PROGRAMS=1.
 */
export function describeWith(program: Program): (name: string, suite: () => void) => void {
  return (name, suite) => {
    if (findProgram(program) !== undefined) {
      describe(name, suite);
      return;
    }
    describe(name, () => {
      const check = process.env.RANGECAST_REQUIRE_PROGRAMS === '1' ? it : it.skip;
      check(installHint(program), () => {
        throw new Error(installHint(program));
      });
    });
  };
}
