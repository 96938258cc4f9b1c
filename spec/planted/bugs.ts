import { AGREEMENT_BUGS } from './agreement.ts';
import { BUSY_BUGS } from './busy.ts';
import { COPY_BUGS } from './copies.ts';
import { DATABASE_BUGS } from './databases.ts';
import { HANDOVER_BUGS } from './handover.ts';
import { LEASE_BUGS } from './leases.ts';
import { PROGRESS_BUGS } from './progress.ts';
import { READ_BUGS } from './reads.ts';
import { ROW_BUGS } from './rows.ts';
import { TRUST_BUGS } from './trust.ts';

export const BUGS = [
  ...AGREEMENT_BUGS,
  ...HANDOVER_BUGS,
  ...TRUST_BUGS,
  ...PROGRESS_BUGS,
  ...BUSY_BUGS,
  ...DATABASE_BUGS,
  ...READ_BUGS,
  ...LEASE_BUGS,
  ...COPY_BUGS,
  ...ROW_BUGS,
];
