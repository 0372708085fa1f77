#include "engine/engine.hpp"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <new>
#include <numeric>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace rsd {
namespace {

constexpr Index kLine = 64, kMostColumns = 1 << 20;
constexpr std::int64_t kMostBytes = std::numeric_limits<Index>::max() / 4;
constexpr float kUnfamiliarBelow = 0.5f;

// Rings are walked in many places at once, which in small pages misses the TLB all the time.
void prefer_huge_pages([[maybe_unused]] std::uint8_t* memory, [[maybe_unused]] std::size_t size) {
#if defined(MADV_HUGEPAGE)
  constexpr std::size_t kHuge = 2 << 20;
  const std::size_t skipped = -reinterpret_cast<std::uintptr_t>(memory) % kHuge;
  if (size >= skipped + kHuge)
    madvise(memory + skipped, (size - skipped) / kHuge * kHuge, MADV_HUGEPAGE);
#endif
}

}  // namespace

Engine::Engine(const Plan& plan, Index most_columns, Index batch_rows)
    : plan_(&plan), rings_(plan.tensors.size()) {
  require(0 < most_columns && most_columns <= kMostColumns, "a window has too many columns");
  require(0 < batch_rows && batch_rows <= 1024, "the batch of rows is out of range");
  most_columns_ = std::max(round_up(most_columns, plan.lattice), plan.least_columns);
  batch_rows_ = round_up(batch_rows, plan.lattice);
  std::vector<bool> waits(rings_.size()), hands_over(rings_.size());
  for (std::size_t tensor = std::size_t(plan.sensors); tensor < rings_.size(); ++tensor) {
    const Step& step = plan.maker_of(Index(tensor));
    waits[tensor] = step.pace == Pace::kBatch || std::ranges::any_of(step.inputs, [&](auto in) {
                      return waits[std::size_t(in.tensor)];
                    });
    for (const Operand& in : step.inputs) {
      if (waits[tensor]) hands_over[std::size_t(in.tensor)] = true;
    }
  }
  hands_over[std::size_t(plan.scores.tensor)] = hands_over[std::size_t(plan.familiarity.tensor)] =
      true;
  for (std::size_t tensor = std::size_t(plan.sensors); tensor < rings_.size(); ++tensor) {
    if (hands_over[tensor] && !waits[tensor]) row_by_row_.push_back(Index(tensor));
  }
  find_early_steps();
  size_rings();
}

// A small tensor that depends on nothing slow is made as soon as its inputs arrive, while they are
// in the cache. It then waits in their place.
void Engine::find_early_steps() {
  constexpr Index kSmallBytes = 16;
  std::vector<Index> reaches(rings_.size());  // Back to the sensors; -1 behind a slow step.
  std::vector<bool> is_read(rings_.size());
  is_read[std::size_t(plan_->familiarity.tensor)] = true;
  for (const Step& step : plan_->steps) {
    for (const Operand& in : step.inputs) is_read[std::size_t(in.tensor)] = true;
  }
  for (std::size_t index = std::size_t(plan_->sensors); index < rings_.size(); ++index) {
    const Step& step = plan_->maker_of(Index(index));
    const Tensor& tensor = plan_->tensors[index];
    Index& reach = reaches[index];
    reach = !step.follows_batch() && step.rows_per_call() == 1 && tensor.stride == 1 ? 0 : -1;
    for (const Operand& in : step.inputs) {
      const Index before = reaches[std::size_t(in.tensor)];
      reach = reach < 0 || before < 0 ? -1 : std::max(reach, before + step.reach);
    }
    const Index bytes = tensor.planes() * tensor.element_bytes() / (tensor.scale * tensor.scale);
    if (reach >= 0 && is_read[index] && bytes <= kSmallBytes) {
      early_.push_back({Index(index), plan_->margin - tensor.margin + reach});
    }
  }
}

Engine::Engine(std::shared_ptr<const Plan> plan, const Kernels& kernels, Index most_columns,
               Index batch_rows)
    : Engine(*plan, most_columns, batch_rows) {
  owner_ = std::move(plan), kernels_ = kernels;
  const auto size = std::size_t(lay_out(nullptr) + kLine);
  memory_ = {static_cast<std::uint8_t*>(std::calloc(size, 1)), std::free};
  if (!memory_) throw std::bad_alloc();
  prefer_huge_pages(memory_.get(), size);
  lay_out(memory_.get() + kLine - reinterpret_cast<std::uintptr_t>(memory_.get()) % kLine);
  seconds.resize(std::size_t(plan_->stages + 1));
  views_.resize(2 * kMostInputs);
  has_data_.resize(std::size_t(plan_->margin + 2 * batch_rows_));
  best_.resize(std::size_t(most_columns_));
  floats_.resize(std::size_t(most_columns_ * plan_->scores.channels));
  unsigned_familiarity_.resize(std::size_t(most_columns_));
  start(1, 1);
}

std::int64_t Engine::bytes_for(const Plan& plan, Index most_columns, Index batch_rows) {
  Engine empty(plan, most_columns, batch_rows);
  return empty.lay_out(nullptr) +
         std::int64_t(empty.most_columns_) * 4 * (2 + plan.scores.channels);
}

// Plays the schedule until it repeats, to see how far back each tensor is read.
void Engine::size_rings() {
  is_sizing_ = true;
  for (const bool has_operators : {false, true}) {
    rewind();
    rows_ = kEndless, columns_ = most_columns_;
    for (Index tensor = plan_->sensors; tensor < Index(rings_.size()); ++tensor) {
      if (has_operators && plan_->maker_of(tensor).is_storable)
        rings_[std::size_t(tensor)].made = kEndless;
    }
    while (clock_ < 2 * batch_rows_ + 2 * plan_->margin) count_row();
  }
  is_sizing_ = false;
  // A ring of whole blocks or batches is written, and mostly read, without crossing its end.
  std::vector<Index> units(rings_.size(), 1);
  for (std::size_t index = rings_.size(); index-- > 0;) {
    const Tensor& tensor = plan_->tensors[index];
    Ring& ring = rings_[index];
    ring.phase = tensor.margin / tensor.spacing();
    if (Index(index) >= plan_->sensors) {
      const Step& step = plan_->maker_of(Index(index));
      for (const Operand& in : step.inputs) {
        Index& unit = units[std::size_t(in.tensor)];
        if (step.pace == Pace::kBlock || step.pace == Pace::kNodeRow) {
          unit = std::lcm(unit, step.lattice / plan_->tensors[std::size_t(in.tensor)].spacing());
        }
      }
      if (step.pace == Pace::kBlock) units[index] = std::lcm(units[index], step.block);
      if (step.follows_batch())
        units[index] = rows_in_call(Index(index)), ring.phase = tensor.extent(0);
    }
    ring.rows = round_up(ring.rows, units[index]);
  }
}

// For a tensor whose step follows the batch: the rows of one call, once the window has begun.
Index Engine::rows_in_call(Index tensor) const {
  constexpr Index kFewRows = 8;
  const Index batch = batch_rows_ / plan_->tensors[std::size_t(tensor)].spacing();
  return plan_->maker_of(tensor).pace == Pace::kBatch ? batch : std::gcd(batch, kFewRows);
}

std::int64_t Engine::lay_out(std::uint8_t* memory) {
  std::int64_t size = 0;
  for (std::size_t index = 0; index < rings_.size(); ++index) {
    const Tensor& tensor = plan_->tensors[index];
    Ring& ring = rings_[index];
    // An odd number of cache lines, or planes would compete for the same few sets of the cache.
    ring.pitch = round_up(tensor.extent(most_columns_) * tensor.element_bytes(), kLine) | kLine;
    if (memory) ring.memory = memory + size;
    size += std::int64_t(ring.rows + ring.longest_read - 1) * tensor.planes() * ring.pitch;
    require(size <= kMostBytes, "the model takes too much memory for a window this wide");
  }
  return size;
}

void Engine::rewind() {
  for (Ring& ring : rings_) ring.made = ring.repeated_until = 0, ring.given = {};
  clock_ = -round_up(2 * plan_->margin, batch_rows_);
  last_with_data_ = -kEndless;
}

void Engine::start(Index rows, Index columns) {
  require(rows > 0 && 0 < columns && columns <= most_columns_,
          "the window does not fit the engine");
  rewind();
  columns_ = std::max(round_up(columns, plan_->lattice), plan_->least_columns);
  end_at(rows);
}

void Engine::end_at(Index rows) { rows_ = round_up(std::min(rows, kEndless), plan_->lattice); }

void Engine::give(Index index, const View& whole) {
  require(
      index >= plan_->sensors && index < Index(rings_.size()) && plan_->maker_of(index).is_storable,
      "that tensor cannot be given");
  const Tensor& tensor = plan_->tensors[std::size_t(index)];
  require(whole.planes == tensor.planes() && whole.rows >= tensor.extent(rows_) &&
              whole.columns >= tensor.extent(columns_),
          "a given tensor does not cover the window");
  rings_[std::size_t(index)].given = whole, rings_[std::size_t(index)].made = 2 * kEndless;
}

Index Engine::place_of(const Ring& ring, Index row) const {
  const Index place = (row - ring.phase) % ring.rows;
  return place < 0 ? place + ring.rows : place;
}

MutableFloats Engine::input_row(Index sensor) const {
  const Ring& ring = rings_[std::size_t(sensor)];
  const Tensor& tensor = plan_->tensors[std::size_t(sensor)];
  const Index row_bytes = tensor.channels * ring.pitch;
  return View{ring.memory + place_of(ring, ring.made) * row_bytes,
              tensor.channels,
              1,
              tensor.extent(columns_),
              ring.pitch,
              row_bytes}
      .as<float>();
}

Index Engine::take_row() {
  require(rows_to_take() > 0, "the window has all its rows");
  const Index margin = plan_->margin;
  std::uint64_t present = 0;
  for (Index sensor = 0; sensor < plan_->sensors; ++sensor) {
    const MutableFloats row = input_row(sensor);
    const float* mask = row.at(row.channels - 1, 0) + margin;
    const bool has_any = std::any_of(mask, mask + columns_, [](float valid) { return valid > 0; });
    present |= std::uint64_t(has_any) << sensor;
  }
  const bool has_data = plan_->suffices(present);
  has_data_[std::size_t(rows_taken()) % has_data_.size()] = has_data;
  if (has_data) last_with_data_ = rows_taken() - margin;
  return count_row();
}

Index Engine::count_row() {
  for (Index sensor = 0; sensor < plan_->sensors; ++sensor) ++rings_[std::size_t(sensor)].made;
  for (const auto& [index, lag] : early_) {
    const Tensor& tensor = plan_->tensors[std::size_t(index)];
    make(index, std::min((rows_taken() - lag) / tensor.scale, tensor.extent(rows_)));
  }
  return advance();
}

Index Engine::advance() {
  if (rows_taken() < std::min(clock_ + batch_rows_, rows_) + 2 * plan_->margin) return 0;
  const Index before = rows_finished();
  run_batch();
  return rows_finished() - before;
}

void Engine::run_batch() {
  batch_end_ = std::min(clock_ + batch_rows_, rows_);
  for (Index time = clock_ + 1; time <= batch_end_; ++time) {
    for (Index tensor : row_by_row_) make(tensor, plan_->tensors[std::size_t(tensor)].extent(time));
  }
  // Also above the window, where no output asks for them yet.
  for (Index tensor = plan_->sensors; tensor < Index(rings_.size()); ++tensor) {
    if (plan_->maker_of(tensor).pace == Pace::kBatch) {
      make(tensor, plan_->tensors[std::size_t(tensor)].extent(batch_end_));
    }
  }
  for (Index row = rows_finished(); is_sizing_ && row < batch_end_; ++row) {
    output_row(plan_->scores, row), output_row(plan_->familiarity, row);
  }
  clock_ = batch_end_;
}

// Whether a pixel with data may depend on these rows. Scenes have wide margins without any.
bool Engine::matters(Index index, Span rows) const {
  const Tensor& tensor = plan_->tensors[std::size_t(index)];
  const Index first_reader = rows.first * tensor.spacing() - 2 * tensor.margin - plan_->lattice;
  const Index last_reader = rows.end * tensor.spacing() + plan_->lattice;
  return last_with_data_ >= first_reader || last_reader > rows_taken() - plan_->margin;
}

void Engine::make(Index index, Index end) {
  Ring& ring = rings_[std::size_t(index)];
  if (ring.made >= end) return;
  const Step& step = plan_->maker_of(index);
  const Tensor& tensor = plan_->tensors[std::size_t(index)];
  if (step.pace == Pace::kBatch) end = tensor.extent(batch_end_);
  while (ring.made < end) {
    Span rows{ring.made, ring.made + step.rows_per_call()};
    if (step.pace == Pace::kBatch) rows.end = end;
    if (step.pace == Pace::kFewRows) {
      const Index count = rows_in_call(index), past = (rows.first - tensor.extent(0)) % count;
      rows.end = std::min(rows.first + (past < 0 ? 0 : count) - past, tensor.extent(batch_end_));
    }
    for (const Operand& input : step.inputs)
      make(input.tensor, plan_->input_span(index, input, rows).end);
    const Span columns{0, tensor.extent(columns_)};
    const bool is_needed = is_sizing_ || matters(index, rows);
    for (std::size_t i = 0, count = step.inputs.size(); is_needed && i < count; ++i) {
      const Operand& input = step.inputs[i];
      Span down = plan_->input_span(index, input, rows);
      const Span across = plan_->input_span(index, input, columns);
      if (step.pace == Pace::kNodeRow) {
        const View lower = read(input, {down.first + step.block, down.end}, across);
        down.end = down.first + step.block;
        if (!is_sizing_) views_[count + i] = lower;
      }
      const View view = read(input, down, across);
      if (!is_sizing_) views_[i] = view;
    }
    ring.made = rows.end;
    if (is_sizing_) {
      ring.rows = std::max(ring.rows, rows.end - rows.first);
    } else if (is_needed) {
      const Stopwatch stopwatch(seconds[std::size_t(step.stage)]);
      step.call(kernels_, views_.data(), read({index, 0, tensor.channels}, rows, columns));
    }
  }
}

// Rows that follow each other in memory. Where they cross the ring's end, its start is repeated.
View Engine::rows_of(Index index, Span rows) {
  Ring& ring = rings_[std::size_t(index)];
  const Index count = rows.end - rows.first, planes = plan_->tensors[std::size_t(index)].planes();
  if (is_sizing_) {
    if (ring.made < kEndless) ring.rows = std::max(ring.rows, ring.made - rows.first);
    ring.longest_read = std::max(ring.longest_read, count);
    return {};
  }
  if (View whole = ring.given; whole.data) {
    whole.data += rows.first * whole.row_stride, whole.rows = count;
    return whole;
  }
  const Index place = place_of(ring, rows.first), row_bytes = planes * ring.pitch;
  if (ring.made - rows.first > ring.rows || place + count >= ring.rows + ring.longest_read) {
    throw std::logic_error("a row has left its ring");
  }
  if (const Index wrap = rows.first - place + ring.rows; wrap < rows.end) {
    const Index known = std::max(ring.repeated_until, wrap);
    if (known < rows.end) {
      std::uint8_t* source = ring.memory + (known - wrap) * row_bytes;
      std::memcpy(source + ring.rows * row_bytes, source,
                  std::size_t((rows.end - known) * row_bytes));
      ring.repeated_until = rows.end;
    }
  }
  return {ring.memory + place * row_bytes, planes, count, 0, ring.pitch, row_bytes};
}

View Engine::read(const Operand& operand, Span rows, Span columns) {
  View view = rows_of(operand.tensor, rows);
  if (is_sizing_) return view;
  const Tensor& tensor = plan_->tensors[std::size_t(operand.tensor)];
  view.data += columns.first * tensor.element_bytes(), view.columns = columns.end - columns.first;
  return view.some_planes(operand.first, tensor.planes_of(operand.channels));
}

// It is made only now, as a batch of scores would not stay in the cache.
Floats Engine::output_row(const Operand& output, Index row) {
  const Index margin = plan_->tensors[std::size_t(output.tensor)].margin;
  make(output.tensor, row + margin + 1);
  return read(output, {row + margin, row + margin + 1}, {margin, margin + columns_})
      .as<const float>();
}

void Engine::decide(Index row, Index columns, const MapRow& target, PixelCounts& counts) {
  require(0 < columns && columns <= columns_, "the row is wider than the window");
  const Floats scores = output_row(plan_->scores, row);
  Floats familiarity = output_row(plan_->familiarity, row);
  const Stopwatch stopwatch(seconds.back());
  const Index classes = plan_->scores.channels;
  const MutableFloats spare{floats_.data(), classes, 1, columns_, most_columns_, 0};
  const bool has_data = has_data_[std::size_t(row + plan_->margin) % has_data_.size()];
  const auto put = [&](Index plane, float* floats) {
    has_data ? std::copy_n(spare.at(plane, 0), columns, floats) : std::fill_n(floats, columns, 0.f);
  };
  if (has_data && classify_all) {
    std::transform(familiarity.data, familiarity.data + columns_, unsigned_familiarity_.data(),
                   [](float value) { return std::abs(value); });
    familiarity.data = unsigned_familiarity_.data();
  }
  if (has_data) {
    kernels_.decide(scores, familiarity, plan_->temperature, plan_->numbers.data(),
                    {best_.data(), 1, 1, columns_, 0, 0},
                    target.confidence ? spare : MutableFloats{});
    std::int32_t with_data = 0, familiar = 0, unseen = 0;
    for (Index i = 0; i < columns; ++i) {
      const float value = familiarity.data[i];
      with_data += value != 0, familiar += value >= kUnfamiliarBelow, unseen += value < 0;
    }
    counts.with_data += with_data, counts.unfamiliar += with_data - familiar;
    counts.unseen += unseen;
  } else {
    std::fill_n(best_.data(), columns, plan_->numbers.back());
  }
  if (target.bytes) std::copy_n(best_.data(), columns, target.bytes);
  if (target.words) std::copy_n(best_.data(), columns, target.words);
  if (target.confidence) put(0, target.confidence);
  if (float* kept = target.familiarity) {
    has_data ? std::copy_n(familiarity.data, columns, kept) : std::fill_n(kept, columns, 0.f);
  }
  if (!target.probabilities) return;
  if (has_data) kernels_.softmax(scores, familiarity, plan_->temperature, spare);
  for (Index index = 0; index < classes; ++index) {
    put(index, target.probabilities + index * target.class_stride);
  }
}

}  // namespace rsd
