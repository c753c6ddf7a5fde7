import { generate } from '../test/sim/schedule/generate.js';
import { runSchedule } from '../test/sim/schedule/run-schedule.js';
import { describeSchedule } from '../test/sim/schedule/schedule.js';
const [seed,key,view]=process.argv.slice(2); const s=generate(+seed);
console.log(describeSchedule(s).split('\n').filter(l=>!/ (put|publish|delete|query|refilter|subscribe|track) /.test(l)).join('\n').replace(/  +/g,' '));
const {history:h,failures}=await runSchedule(s); console.log(failures.slice(0,3));
if(key){for(const a of h.appends) if(a.key===key) console.log(a.at,a.life.name,a.source,a.seq,a.version%1e9,a.write?.n,a.write?.publisher, JSON.stringify(a.write?.point), a.write?.ackedAt);
const v=[...h.views,...h.wireViews].find(v=>v.name===view); console.log(v?.changes.filter(c=>c.key===key).map(c=>Object.values(c).join(' ')),v?.gaps,v?.client.visits.map(x=>[x.life.name,x.from,x.to].join()), v?.filters?.map(f=>[f.box,f.askedAt,f.answeredAt].join(' ')).slice(-4));}
