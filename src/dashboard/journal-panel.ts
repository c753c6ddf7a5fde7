import type { BrokerSurvey } from '../broker/survey.js';
import type { Survey } from '../server/routes.js';
import { byId, setChildCount, setText } from './elements.js';
import { compactDuration, plural } from './format.js';

/** A journal that takes so long to answer holds up publishers. */
const SLOW_MS = 1000;
const NAMED_BROKERS = 3;

type JournalFault = [level: 'bad' | 'warn', state: string, sentence: string];

/** The journal as all brokers see it: its worst state, what it holds, and each fault with the brokers that have it. */
export function showJournal(survey: Survey | undefined): void {
  const { brokers = [], time = 0 } = survey ?? {};
  const journals = brokers.flatMap(({ journal }) => journal ?? []);
  const faults = journals.length === 0 ? [] : faultsOf(brokers);
  const [level, state] = faults[0] ?? (journals.length === 0 ? ['muted', 'none'] : ['good', 'healthy']);
  Object.assign(byId('journal-state'), { className: level, textContent: state });

  let facts = 'Events and values last only as long as the mesh.';
  if (journals.length > 0) {
    facts = `Answers in ${compactDuration(Math.max(...journals.map(({ delay }) => delay)))}.`;
    const { records, keptSince = 0 } = journals.find(({ records }) => records !== undefined) ?? {};
    const reach = keptSince > 0 ? `, with every event of the last ${compactDuration(time - keptSince)}` : '';
    if (records !== undefined) facts += ` Holds ${plural(records, 'record')}${reach}.`;
  }
  setText(byId('journal-facts'), facts);
  for (const [i, item] of setChildCount(byId('journal-faults'), faults.length, 'li').entries()) {
    item.className = faults[i][0];
    setText(item, faults[i][2]);
  }
}

/** The gravest first. */
function faultsOf(brokers: BrokerSurvey[]): JournalFault[] {
  const faults: JournalFault[] = [];
  const check = (
    level: JournalFault[0],
    state: string,
    describe: (journal: BrokerSurvey['journal']) => string | false | undefined,
  ): void => {
    const found = brokers.filter(({ journal }) => describe(journal));
    if (found.length === 0) return;
    const names = found.slice(0, NAMED_BROKERS).map(({ id }) => id);
    if (found.length > names.length) names.push(`${found.length - names.length} more`);
    faults.push([level, state, `On ${names.join(', ')}: ${describe(found[0].journal)}.`]);
  };
  check(
    'bad',
    'not writable',
    (journal) => journal?.writable === false && (journal.reason || 'not writable'),
  );
  check(
    'bad',
    'shared',
    (journal) => journal?.sharedWith !== undefined && `another mesh uses it, at ${journal.sharedWith}`,
  );
  check(
    'warn',
    'has lost data',
    (journal) => journal && journal.losses > 0 && `found emptied ${plural(journal.losses, 'time')}`,
  );
  check('warn', 'slow', (journal) => journal && journal.delay >= SLOW_MS && 'slow to answer');
  check('warn', 'not on every broker', (journal) => journal === undefined && 'no journal');
  return faults;
}
