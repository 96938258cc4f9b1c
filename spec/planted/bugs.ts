import { AGREEMENT_BUGS } from './agreement.ts';
import { HANDOVER_BUGS } from './handover.ts';
import { PROGRESS_BUGS } from './progress.ts';
import { TRUST_BUGS } from './trust.ts';

export const BUGS = [...AGREEMENT_BUGS, ...HANDOVER_BUGS, ...TRUST_BUGS, ...PROGRESS_BUGS];
