/// <reference types="node" preserve="true" />
export { connect, type ConnectOptions } from './client/connect.ts';
export { startNode, type RunningNode } from './start-node.ts';
export { verifyReceipt } from './client/verify-receipt.ts';
export type { CallOptions } from '../lib/client/quorum/deadline.ts';
export type { Proven } from '../lib/client/api.ts';
export type { NodeOptions } from './node-options.ts';
export { RingfortError, type ErrorCode } from '../lib/base/errors.ts';
export {
  defineService,
  type AnyService,
  type Outcome,
  type Service,
  type ServiceProxy,
} from '../lib/services/define.ts';
export { localService, type LocalOptions, type LocalService, type RanAlarm } from '../lib/local/local-service.ts';
export type {
  AlarmContext,
  QueryContext,
  ReadonlyRows,
  RowService,
  RowSpan,
  Rows,
  RowsOf,
  UpdateContext,
} from '../lib/services/rows.ts';
export type {
  DatabaseStatus,
  Found,
  KeyLocation,
  KeyVersion,
  NodeState,
  NodeStatus,
  Receipt,
  Ring,
  SeatStatus,
  Status,
  WatchOptions,
  WriteOptions,
} from '../lib/client/api.ts';

export type { ErrorReason } from '../lib/base/errors.ts';
export type { ProvenRow } from '../lib/client/database/api.ts';
export type {
  Comparison,
  Conditional,
  Database,
  DatabaseEvent,
  DatabaseInfo,
  DatabaseSettings,
  DatabaseWatch,
  DatabaseWatchOptions,
  DeleteResult,
  Key,
  Lease,
  LeaseInfo,
  LeaseOptions,
  Lock,
  LockOptions,
  PutChoices,
  PutResult,
  RangeChoices,
  RangeResult,
  Revision,
  Row,
  RowReceipt,
  ScanChoices,
  Span,
  Step,
  StepResult,
  Transaction,
  TransactionResult,
  Tx,
} from '../lib/client/database/api.ts';
